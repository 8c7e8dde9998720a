import { errnoOf, SystemError } from "@btrfs-toolbox/core";
import type { Sink, Streams } from "./streams.ts";

/** Unwinds a command whose reader has gone. It is no `BtrfsError`, so that nothing takes it for one to carry on from. */
export class ClosedPipe extends Error {}

const BUFFER_SIZE = 64 * 1024;
const ERASE_LINE = "\r\x1b[K";

/** Buffers standard output, and keeps it in order with standard error and the status line. */
export class Output {
  private readonly stdout: Sink;
  private readonly stderr: Sink;
  private readonly isInteractive: boolean;
  private readonly buffer = Buffer.allocUnsafeSlow(BUFFER_SIZE);
  private used = 0;
  /** Comes after the buffer. Joining short strings is quicker than encoding each. */
  private text = "";
  private failure: Error | undefined;
  /** Bytes of results dropped since the failure. */
  private lost = 0;
  private showsStatus = false;

  constructor({ stdout, stderr }: Streams) {
    this.stdout = stdout;
    this.stderr = stderr;
    this.isInteractive = stdout.columns() !== undefined;
  }

  /** For results: throws once they cannot be delivered, since there is no point in going on. */
  write(data: string | Uint8Array): void {
    if (typeof data === "string") this.text += data;
    else this.append(data);
    if (this.isInteractive || this.text.length >= BUFFER_SIZE) this.flush();
    if (!this.failure) return;
    // As with C's buffering, a few lines never stop a command: it may be in the middle of a change.
    this.lost += data.length;
    if (this.lost >= BUFFER_SIZE) throw this.failure;
  }

  /** For remarks: shown at once, and never a reason to leave a change half made. */
  remark(data: string | Uint8Array): void {
    if (typeof data === "string") this.text += data;
    else this.append(data);
    this.flush();
  }

  flush(): void {
    this.encodeText();
    this.sendBuffer();
  }

  /** Flushes, and throws if output was lost for another reason than a closed pipe. */
  finish(): void {
    this.flush();
    this.setStatus("");
    if (this.failure && !(this.failure instanceof ClosedPipe)) throw this.failure;
  }

  writeError(data: string | Uint8Array): void {
    this.flush();
    this.setStatus("");
    this.sendError(data);
  }

  /** Draws the line on standard error that any other output erases. */
  setStatus(line: string): void {
    if (this.showsStatus || line !== "") this.sendError(ERASE_LINE + line);
    this.showsStatus = line !== "";
  }

  private append(bytes: Uint8Array): void {
    this.encodeText();
    if (this.used + bytes.length > BUFFER_SIZE) this.sendBuffer();
    if (bytes.length >= BUFFER_SIZE) this.send(bytes);
    else {
      this.buffer.set(bytes, this.used);
      this.used += bytes.length;
    }
  }

  private encodeText(): void {
    const { text } = this;
    if (text === "") return;
    this.text = "";
    this.append(Buffer.from(text));
  }

  private sendBuffer(): void {
    if (this.used > 0) this.send(this.buffer.subarray(0, this.used));
    this.used = 0;
  }

  private send(bytes: Uint8Array): void {
    if (this.isInteractive) this.setStatus("");
    try {
      if (!this.failure) this.stdout.write(bytes);
    } catch (cause) {
      const errno = errnoOf(cause);
      if (errno === undefined) throw cause;
      const isClosed = errno === "EPIPE" || errno === "ECONNRESET";
      this.failure = isClosed ? new ClosedPipe() : new SystemError(errno, "cannot write to standard output", { cause });
    }
  }

  private sendError(data: string | Uint8Array): void {
    try {
      this.stderr.write(typeof data === "string" ? Buffer.from(data) : data);
    } catch {
      // There is nowhere left to say so.
    }
  }
}
