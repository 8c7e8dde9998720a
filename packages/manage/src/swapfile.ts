// Linux swaps straight to a file's blocks, so they have to be allocated, never copied on write, and on one device.
import { closeSync, fsyncSync, openSync, unlinkSync, writeSync } from "node:fs";
import {
  alignDown,
  attempt,
  BtrfsError,
  bisect,
  Compression,
  decodeFileExtent,
  formatSize,
  hasFlag,
  Incompat,
  InodeFlag,
  ItemType,
  KiB,
  keysOf,
  Mode,
  modeType,
  noCowOnZones,
  readChunkLayout,
  readInode,
  showName,
  struct,
  type Uuid,
  u32,
  uuid,
} from "@btrfs-toolbox/core";
import {
  FallocateMode,
  FileFlag,
  fallocate,
  featureFlags,
  getFileFlags,
  pageSize,
  setFileFlags,
  withBtrfs,
} from "@btrfs-toolbox/linux";
import { splitLast } from "./access/paths.ts";
import type { View } from "./access/view.ts";

const SwapHeader = struct({ version: u32, lastPage: u32, badPages: u32, uuid });
const HEADER_AT = KiB;
/** It ends the first page. */
const SIGNATURE = "SWAPSPACE2";
const LEAST_PAGES = 10;
const MOST_PAGES = 2 ** 32;

/** Gives the file's size, which is in whole pages. After a failure no file is left. */
export function makeSwapfile(path: Buffer, wantedSize: number, id: Uuid): number {
  const page = Buffer.alloc(pageSize());
  const size = alignDown(wantedSize, page.length);
  if (size < LEAST_PAGES * page.length || size > MOST_PAGES * page.length) {
    const [least, most] = [LEAST_PAGES, MOST_PAGES].map((pages) => formatSize(pages * page.length));
    throw new BtrfsError("invalid-argument", `a swap file takes from ${least} to ${most}`);
  }
  SwapHeader.write(page, HEADER_AT, { version: 1, lastPage: size / page.length - 1, uuid: id });
  page.write(SIGNATURE, page.length - SIGNATURE.length);

  const what = `cannot create the swap file '${showName(path)}'`;
  const fd = withBtrfs(splitLast(path).parent, (handle) => {
    if (hasFlag(featureFlags(handle).incompatFlags, Incompat.ZONED)) {
      throw new BtrfsError("unsupported", `${what}: ${noCowOnZones().message}`);
    }
    return attempt(what, () => openSync(path, "wx", 0o600));
  });
  try {
    // Compression that the file inherited from its directory would keep it from losing copy-on-write.
    const flags = getFileFlags(fd, what) & ~(FileFlag.COMPRESS | FileFlag.NOCOMPRESS);
    for (const step of [flags, flags | FileFlag.NOCOW]) setFileFlags(fd, step, what);
    fallocate(fd, FallocateMode.ALLOCATE, 0, size, what);
    attempt(what, () => {
      writeSync(fd, page);
      fsyncSync(fd);
    });
  } catch (error) {
    unlinkSync(path);
    throw error;
  } finally {
    closeSync(fd);
  }
  return size;
}

/** Where a file that is fit for swapping starts on its device, in bytes and in pages. */
export function mapSwapfile(view: View): { physicalStart: number; resumeOffset: number } {
  const unfit = (reason: string): BtrfsError =>
    new BtrfsError("invalid-argument", `'${showName(view.path)}' cannot be swapped to: ${reason}`);
  const { trees, location } = view;
  view.sync();
  const { mode, flags, size } = readInode(trees, location);
  if (modeType(mode) !== Mode.FILE) throw unfit("it is not a regular file");
  if (!hasFlag(flags, InodeFlag.NODATACOW)) throw unfit("it is copied on write");
  if (hasFlag(flags, InodeFlag.COMPRESS)) throw unfit("it is compressed");

  const chunks = readChunkLayout(trees);
  let first: { devid: bigint; physical: number } | undefined;
  let end = 0n;
  for (const { key, data } of trees.items(location.tree, keysOf(location.inode, ItemType.EXTENT_DATA))) {
    const extent = decodeFileExtent(data);
    if (extent.inline) throw unfit("its data is inline");
    if (extent.diskBytenr === 0 || key.offset > end) throw unfit("it has holes");
    if (extent.compression !== Compression.NONE) throw unfit("it is compressed");
    const logical = extent.diskBytenr + Number(extent.offset);
    const chunk = chunks[bisect(chunks.length, (index) => (chunks[index]?.start ?? 0) > logical) - 1];
    const stripe = chunk?.profile.name === "single" ? chunk.stripes[0] : undefined;
    if (!chunk || !stripe) throw unfit("its data does not have the single profile");
    first ??= { devid: stripe.devid, physical: stripe.offset + logical - chunk.start };
    if (stripe.devid !== first.devid) throw unfit("it lies on several devices");
    end = key.offset + extent.numBytes;
  }
  if (end < size) throw unfit("it has holes");
  if (!first) throw unfit("it is empty");
  return { physicalStart: first.physical, resumeOffset: Math.floor(first.physical / view.pageSize) };
}
