// The files of btrfs-image. "-" is standard input or output.
import { closeSync, existsSync, openSync, readSync, statSync, unlinkSync, writeFileSync } from "node:fs";
import { type Context, requireApart, usageError, writingFile } from "@btrfs-toolbox/command";
import { attempt, type Device, FileDevice, MiB, memoryDevice, showName } from "@btrfs-toolbox/core";
import { type ChangeSession, dryRunDevice, openDevice, openNamelessFile } from "@btrfs-toolbox/host";

const isDash = (path: Buffer): boolean => path.toString() === "-";

export function refuseOverwriting(source: Buffer, targets: readonly Buffer[]): void {
  for (const target of targets) if (!isDash(target)) requireApart([source], target);
}

/** Gives `action` a way to write to the target. A file that it does not finish is removed. */
export function writingDump(
  context: Context,
  sources: readonly Buffer[],
  target: Buffer,
  action: (write: (bytes: Buffer) => void) => Promise<void>,
): Promise<void> {
  if (!isDash(target)) return writingFile(target, { sources, wholeOrNothing: true }, action);
  if (context.streams.stdout.columns() !== undefined) throw usageError("a dump is not for a terminal; redirect it");
  return action(context.write);
}

/** A dump is read twice, so one that comes through a pipe is kept in a temporary file. */
function spool(read: (into: Buffer) => number, name: string): Device {
  const { fd, name: place } = openNamelessFile();
  const buffer = Buffer.allocUnsafe(MiB);
  for (let count = read(buffer); count > 0; count = read(buffer)) {
    attempt(`cannot write ${place}`, () => writeFileSync(fd, buffer.subarray(0, count)));
  }
  return new FileDevice(fd, name);
}

export function openDump(context: Context, source: Buffer): Device {
  if (isDash(source)) return spool(context.streams.read, "standard input");
  const name = showName(source);
  if (!attempt(`cannot open ${name}`, () => statSync(source)).isFIFO()) return openDevice(source);
  const fd = attempt(`cannot open ${name}`, () => openSync(source, "r"));
  try {
    return spool((into) => attempt(`cannot read ${name}`, () => readSync(fd, into)), name);
  } finally {
    closeSync(fd);
  }
}

/** Makes the image files that do not exist, and removes those again if `action` fails. */
export async function restoringTo(
  context: Context,
  session: ChangeSession,
  targets: readonly Buffer[],
  action: (devices: Device[]) => Promise<void>,
): Promise<void> {
  if (targets.some(isDash)) throw usageError("a dump is restored to a file or a device, not to standard output");
  const created: Buffer[] = [];
  const open = (target: Buffer): Device => {
    if (existsSync(target)) return session.openNewDevice(target);
    if (context.dryRun) return dryRunDevice(memoryDevice(0, showName(target)));
    closeSync(attempt(`cannot create ${showName(target)}`, () => openSync(target, "wx")));
    created.push(target);
    return session.openNewDevice(target);
  };
  try {
    await action(targets.map(open));
  } catch (error) {
    for (const target of created) unlinkSync(target);
    throw error;
  }
}
