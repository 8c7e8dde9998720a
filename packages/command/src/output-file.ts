// A file that a command writes beside its work: a stream, a dump, a picture.
import { closeSync, lstatSync, openSync, unlinkSync, writeFileSync } from "node:fs";
import { attempt, BtrfsError, showName } from "@btrfs-toolbox/core";
import { describeUse, findMount, sharesBytes } from "@btrfs-toolbox/host";
import { usageError } from "./failure.ts";

export interface OutputFileOptions {
  /** What the command reads. */
  readonly sources: readonly Buffer[];
  readonly mode?: number;
  /** Whether a file that was not finished is removed. */
  readonly wholeOrNothing?: boolean;
}

export function requireApart(sources: readonly Buffer[], target: Buffer): void {
  if (!sources.some((source) => sharesBytes(source, target))) return;
  throw usageError(`${showName(target)} is the source too; name another target`);
}

/** The file is opened at the first write, so that an earlier one outlives a command that is refused. */
export async function writingFile(
  target: Buffer,
  { sources, mode, wholeOrNothing }: OutputFileOptions,
  action: (write: (bytes: Uint8Array | string) => void) => void | Promise<void>,
): Promise<void> {
  const name = showName(target);
  const what = `cannot write ${name}`;
  requireApart(sources, target);
  const use = findMount(target);
  if (use) throw new BtrfsError("busy", `${describeUse(name, use)}; name another target`);
  let fd: number | undefined;
  try {
    await action((bytes) =>
      attempt(what, () => {
        fd ??= openSync(target, "w", mode);
        writeFileSync(fd, bytes);
      }),
    );
  } catch (error) {
    if (wholeOrNothing && fd !== undefined && lstatSync(target).isFile()) unlinkSync(target);
    throw error;
  } finally {
    attempt(what, () => fd === undefined || closeSync(fd));
  }
}
