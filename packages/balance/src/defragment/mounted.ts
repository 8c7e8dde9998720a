import { fstatSync, lstatSync, readdirSync, statSync } from "node:fs";
import {
  attempt,
  BtrfsError,
  Compression,
  checkpoint,
  type JobOptions,
  joinPath,
  minBigint,
  showName,
} from "@btrfs-toolbox/core";
import {
  type BtrfsHandle,
  DefragmentArguments,
  DefragmentFlag,
  openBtrfs,
  VolumeIoctl,
  withBtrfs,
} from "@btrfs-toolbox/linux";
import type { DefragmentEvents, DefragmentSettings } from "./settings.ts";

function flagsOf({ compression, flush, step }: DefragmentSettings): bigint {
  const writing = flush || step ? DefragmentFlag.START_IO : 0n;
  if (!compression) return writing;
  if (compression.type === Compression.NONE) return writing | DefragmentFlag.NO_COMPRESS;
  // Before Linux 6.15 a level is refused, so none is sent unless it was asked for.
  return writing | DefragmentFlag.COMPRESS | (compression.level === 0 ? 0n : DefragmentFlag.COMPRESS_LEVEL);
}

/** For a directory, the kernel defragments its subvolume's tree. */
function defragmentOne(handle: BtrfsHandle, settings: DefragmentSettings): void {
  const { start, end, targetSize, compression, step } = settings;
  const call = (from: bigint, to: bigint): void => {
    const argument = DefragmentArguments.encode({
      start: from,
      len: to - from,
      flags: flagsOf(settings),
      extentThresh: targetSize,
      compressType: compression?.type,
      compressLevel: (compression?.level ?? 0) & 0xff,
    });
    VolumeIoctl.DEFRAG_RANGE.call(handle.fd, argument, `defrag failed on ${handle.name}`);
  };
  const status = fstatSync(handle.fd, { bigint: true });
  const last = status.isDirectory() ? start + 1n : minBigint(end, status.size);
  const stride = step ? BigInt(step) : last;
  for (let from = start; from < last; from += stride) call(from, minBigint(from + stride, last));
}

export function defragmentMounted(
  top: Buffer,
  settings: DefragmentSettings,
  events: DefragmentEvents,
  job: JobOptions,
): void {
  const looking = <T>(path: Buffer, action: () => T): T => attempt(() => `cannot open ${showName(path)}`, action);
  const pending = [top];
  let volume: number | undefined;
  let done = 0;
  for (let next = pending.pop(); next; next = pending.pop()) {
    const path = next;
    checkpoint(job, { phase: "defragmenting files", unit: "items", done });
    try {
      const status = looking(path, () => (path === top ? statSync(path) : lstatSync(path)));
      volume ??= status.dev;
      if (status.dev !== volume) continue;
      if (status.isDirectory() && settings.recursive) {
        // Another kind of filesystem is one error, not one for each file.
        if (path === top) openBtrfs(top).close();
        for (const name of looking(path, () => readdirSync(path, "buffer")).reverse())
          pending.push(joinPath(path, name));
      } else if (status.isFile() || path === top) {
        events.onFile(path);
        withBtrfs(path, (handle) => defragmentOne(handle, settings), { files: true });
        done++;
      }
    } catch (error) {
      if (!(error instanceof BtrfsError)) throw error;
      events.onFailure(error);
    }
  }
}
