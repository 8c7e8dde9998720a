import { constants } from "node:os";
import { getSystemErrorMap } from "node:util";
import { BtrfsError, type ErrorCode } from "./errors.ts";

/** The C library's wording, where libuv's differs or is absent: scripts match on it. */
const C_MESSAGES: Readonly<Record<string, string>> = {
  EBUSY: "Device or resource busy",
  EDQUOT: "Disk quota exceeded",
  EEXIST: "File exists",
  EINPROGRESS: "Operation now in progress",
  EINTR: "Interrupted system call",
  EIO: "Input/output error",
  EISDIR: "Is a directory",
  ELOOP: "Too many levels of symbolic links",
  ENAMETOOLONG: "File name too long",
  ENOMEM: "Cannot allocate memory",
  ENOTCONN: "Transport endpoint is not connected",
  ENOTSUP: "Operation not supported",
  EOPNOTSUPP: "Operation not supported",
  ERANGE: "Numerical result out of range",
  ESTALE: "Stale file handle",
  ETXTBSY: "Text file busy",
  EUCLEAN: "Structure needs cleaning",
  EXDEV: "Invalid cross-device link",
};

const ERROR_CODES: Readonly<Record<string, ErrorCode>> = {
  EACCES: "permission",
  EBUSY: "busy",
  ECANCELED: "aborted",
  EDQUOT: "no-space",
  EEXIST: "exists",
  EINVAL: "invalid-argument",
  EISDIR: "invalid-argument",
  ENOENT: "not-found",
  ENOSPC: "no-space",
  ENOTDIR: "invalid-argument",
  ENOTSUP: "unsupported",
  ENOTTY: "unsupported",
  EOPNOTSUPP: "unsupported",
  EPERM: "permission",
  EROFS: "read-only",
};

/** What `strerror` says for a name such as `ENOENT`. */
export function describeErrno(errno: string): string {
  const number = (constants.errno as Record<string, number | undefined>)[errno];
  const text = C_MESSAGES[errno] ?? getSystemErrorMap().get(-(number ?? 0))?.[1];
  return text === undefined ? errno : text.charAt(0).toUpperCase() + text.slice(1);
}

/** A failure that has a POSIX name, whether the kernel or the engine found it. */
export class SystemError extends BtrfsError {
  constructor(
    readonly errno: string,
    what: string,
    options?: ErrorOptions,
  ) {
    super(ERROR_CODES[errno] ?? "io", `${what}: ${describeErrno(errno)}`, options);
  }
}

/** The POSIX name of a `SystemError` or of an error from `node:fs`. */
export function errnoOf(error: unknown): string | undefined {
  if (error instanceof SystemError) return error.errno;
  return error instanceof Error && "syscall" in error && "code" in error ? String(error.code) : undefined;
}

/** Runs `action`, and words a system error from it as `what: strerror`. */
export function attempt<T>(what: string | (() => string), action: () => T): T {
  try {
    return action();
  } catch (cause) {
    const errno = errnoOf(cause);
    if (errno === undefined) throw cause;
    throw new SystemError(errno, typeof what === "string" ? what : what(), { cause });
  }
}
