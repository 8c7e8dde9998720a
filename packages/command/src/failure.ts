import { BtrfsError, describeErrno, errnoOf, showName } from "@btrfs-toolbox/core";

/** A failure that ends the command with a status other than 1. */
export class StatusError extends BtrfsError {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super("invalid-argument", message);
  }
}

/** Arguments that make no sense. */
export function usageError(message: string): BtrfsError {
  return new BtrfsError("invalid-argument", message);
}

/** Anything that was thrown, as the words that follow `ERROR: `. */
function describeError(error: unknown): string {
  if (error instanceof BtrfsError) return error.message;
  if (!(error instanceof Error)) return String(error);
  const errno = errnoOf(error);
  if (errno === undefined) return `internal error: ${error.message} (BTRFS_DEBUG=1 shows where)`;
  const { syscall, path } = error as NodeJS.ErrnoException;
  return `cannot ${syscall}${path === undefined ? "" : ` ${showName(path)}`}: ${describeErrno(errno)}`;
}

/** Escapes the controls in a message. Its backslashes stay, since names in it are escaped already. */
export function harmless(message: string): string {
  return message
    .split("\\")
    .map((part) => showName(part))
    .join("\\");
}

export function errorLine(problem: unknown): string {
  return `ERROR: ${harmless(describeError(problem))}\n`;
}

/** What is said about the error that ends a run. */
export function fatalReport(error: unknown): string {
  return errorLine(error) + (process.env.BTRFS_DEBUG === "1" && error instanceof Error ? `${error.stack}\n` : "");
}
