/** Stable: library users switch on these. */
export type ErrorCode =
  | "aborted"
  | "busy"
  | "closed"
  | "damaged"
  | "exists"
  | "internal"
  | "invalid-argument"
  | "io"
  | "missing-device"
  | "no-space"
  | "not-btrfs"
  | "not-found"
  | "permission"
  | "read-only"
  | "unsupported";

/** Every failure that a user can cause or meet. The message is one line, fit to follow `ERROR: `. */
export class BtrfsError extends Error {
  override readonly name: string = "BtrfsError";

  constructor(
    readonly code: ErrorCode,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }
}

export function damaged(message: string): BtrfsError {
  return new BtrfsError("damaged", message);
}

/** Whether a read failed because of what is, or is not, on the devices: another copy or another file may be fine. */
export function isUnreadable(error: unknown): error is BtrfsError {
  return error instanceof BtrfsError && ["damaged", "io", "missing-device"].includes(error.code);
}
