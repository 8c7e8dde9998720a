// The kernel computes the stream. It comes through a pipe, since the kernel would write a file from its start.
import { closeSync, read, readSync } from "node:fs";
import { promisify } from "node:util";
import { sleep } from "@btrfs-toolbox/command";
import { BtrfsError, KiB, MiB, ObjectId, type Subvolume, showName, type Uuid } from "@btrfs-toolbox/core";
import {
  type BtrfsHandle,
  fileStatus,
  filesystemInfo,
  type KernelSend,
  makePipe,
  newestKernelProtocol,
  SendFlag,
  sendSubvolume,
  subvolumeOf,
  widenPipe,
  withBtrfs,
} from "@btrfs-toolbox/linux";
import type { ByteSink } from "../codec/writer.ts";
import { planSend, type SendOptions, withProgress } from "./plan.ts";

async function relay(subvolume: BtrfsHandle, request: KernelSend, sink: ByteSink): Promise<void> {
  const { readEnd, writeEnd } = makePipe();
  widenPipe(writeEnd, MiB);
  const buffer = Buffer.allocUnsafeSlow(MiB);
  const sending = sendSubvolume(subvolume, writeEnd, request);
  const ended = sending.catch(() => {});
  const first = promisify(read)(readEnd, buffer, 0, buffer.length, null);
  try {
    // Once the kernel has written it holds the pipe itself, and ours must go for the end to be seen.
    await Promise.race([first, ended]).finally(() => closeSync(writeEnd));
    for (let count = (await first).bytesRead; count > 0; count = readSync(readEnd, buffer)) {
      sink(buffer.subarray(0, count));
      // The kernel writes command by command, and waking for each would cost more than the sending.
      if (count < 16 * KiB) sleep(0.5);
    }
  } finally {
    closeSync(readEnd);
    await ended;
  }
  await sending;
}

/** Sends read-only subvolumes of one mounted btrfs. */
export async function sendMounted(paths: readonly Buffer[], sink: ByteSink, options: SendOptions = {}): Promise<void> {
  let fsid: Uuid | undefined;
  const find = (path: Buffer): Subvolume | undefined =>
    withBtrfs(path, (handle) => {
      fsid ??= filesystemInfo(handle).fsid;
      if (fsid !== filesystemInfo(handle).fsid) {
        throw new BtrfsError("invalid-argument", `all subvolumes must be on one filesystem; ${showName(path)} is not`);
      }
      return fileStatus(handle.fd).inode === ObjectId.ROOT_DIR ? subvolumeOf(handle) : undefined;
    });
  const counted = withProgress(sink, options);
  for (const step of planSend(paths, options, find, newestKernelProtocol())) {
    options.onSubvolume?.(step.path, step.protocol);
    const flags =
      (options.noData ? SendFlag.NO_DATA : 0n) |
      (options.compressedData ? SendFlag.COMPRESSED : 0n) |
      (step.hasHeader ? 0n : SendFlag.OMIT_HEADER) |
      (step.hasEnd ? 0n : SendFlag.OMIT_END);
    const cloneSources = step.cloneSources.map(({ id }) => id);
    const request = { parent: step.parent?.id, cloneSources, flags, version: step.protocol };
    await withBtrfs(step.path, (handle) => relay(handle, request, counted));
  }
}
