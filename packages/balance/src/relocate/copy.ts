// Copying what is in use. Whatever has a checksum is verified on the way, and taken from a copy that passes.
import {
  alignDown,
  alignUp,
  BlockHeader,
  BtrfsError,
  type Chunk,
  type Device,
  type Filesystem,
  isUnreadable,
  isZero,
  MiB,
  type MovedRange,
  metadataUuidOf,
  RangeSet,
  readBytes,
  readData,
  rowLength,
  STRIPE_LENGTH,
  type Stripe,
  sliceDevice,
  Volume,
} from "@btrfs-toolbox/core";
import { type Extent, endOf, extentsIn } from "../space/layout.ts";
import { describeHolders } from "./holders.ts";

/** Small enough to stay in the processor's cache between reading, verifying and writing. */
const WINDOW = MiB;

export interface CopyOptions {
  /** Off in a dry run, which needs only the trees. */
  readonly copiesData: boolean;
  onCopied(bytes: number): void;
  /** Devices that are to take the place of members, by devid. Nothing else is written then. */
  readonly substitutes?: ReadonlyMap<bigint, Device>;
  /** Hears of a sector without a good copy, which is then copied as it is. Otherwise that is an error. */
  readonly onLost?: (logical: number) => void;
}

/** Preallocated space that is a hole in an image file stays one. */
function sparing(device: Device): Device {
  if (device.zones) return device;
  return {
    ...sliceDevice(device, 0),
    write(data, position) {
      if (!isZero(data) || !isZero(readBytes(device, position, data.length))) device.write(data, position);
    },
  };
}

function destination(chunks: readonly Chunk[], devices: ReadonlyMap<bigint, Device>): Volume {
  const volume = new Volume();
  for (const chunk of chunks) volume.setChunk(chunk);
  for (const [devid, device] of devices) volume.devices.set(devid, sparing(device));
  return volume;
}

function readGoodData(source: Filesystem, into: Buffer, logical: number, onLost: CopyOptions["onLost"]): void {
  const { sectorSize } = source;
  try {
    readData(source, into, logical);
  } catch (cause) {
    if (!isUnreadable(cause)) throw cause;
    if (into.length > sectorSize) {
      for (let at = 0; at < into.length; at += sectorSize) {
        readGoodData(source, into.subarray(at, at + sectorSize), logical + at, onLost);
      }
    } else if (onLost) onLost(logical);
    else {
      const message = `cannot move ${describeHolders(source, logical)}: ${cause.message}; restore or delete it first`;
      throw new BtrfsError(cause.code, message, { cause });
    }
  }
}

function readGoodBlock(source: Filesystem, { start, generation }: Extent): Buffer {
  const { bytes } = source.blocks.read({ bytenr: start, generation });
  const fsid = metadataUuidOf(source.superblock);
  if (BlockHeader.get.fsid(bytes) === fsid) return bytes;
  // It comes from a seed, which may be about to go.
  const copy = Buffer.from(bytes);
  BlockHeader.set.fsid(copy, 0, fsid);
  source.checksum.seal(copy);
  return copy;
}

/** The extents that reach into each window, for the windows that any does. */
function* windows(extents: Iterable<Extent>, origin: number, size: number): Generator<[number, Extent[]], void> {
  let current: [number, Extent[]] | undefined;
  for (const extent of extents) {
    for (let at = origin + alignDown(extent.start - origin, size); at < endOf(extent); at += size) {
      if (current && current[0] !== at) yield current;
      if (current?.[0] !== at) current = [at, []];
      current[1].push(extent);
    }
  }
  if (current) yield current;
}

/** Writes the extents of the chunk at `target`'s address to those of `target`'s stripes that are new. */
export function copyChunk(source: Filesystem, target: Chunk, options: CopyOptions): void {
  const { substitutes } = options;
  const before = source.volume.chunkAt(target.start);
  const isKept = ({ devid, offset }: Stripe): boolean =>
    substitutes ? !substitutes.has(devid) : before.stripes.some((old) => old.devid === devid && old.offset === offset);
  // A volume leaves out the stripes whose device it lacks.
  const stripes = target.stripes.map((stripe) => (isKept(stripe) ? { ...stripe, devid: -1n } : stripe));
  const output = destination([{ ...target, stripes }], substitutes ?? source.volume.devices);
  // Beside stripes that stay, parity has to agree with the unused bytes of a row too.
  const keepsRows = target.stripes.some(isKept);
  const hasParity = target.profile.parity > 0;
  const row = hasParity ? rowLength(target) : 1;
  const buffer = Buffer.allocUnsafeSlow(alignUp(WINDOW, hasParity ? row : STRIPE_LENGTH));
  const all = extentsIn(source, source.nodeSize, before);
  for (const [base, extents] of windows(all, target.start, buffer.length)) {
    const part = (start: number, end: number): Buffer => buffer.subarray(start - base, end - base);
    const data = new RangeSet();
    const written = new RangeSet();
    let bytes = 0;
    for (const extent of extents) {
      const [start, end] = [Math.max(extent.start, base), Math.min(endOf(extent), base + buffer.length)];
      bytes += end - start;
      if (extent.generation === undefined && !options.copiesData) continue;
      if (extent.generation === undefined) data.add(start, end);
      written.add(base + alignDown(start - base, row), base + alignUp(end - base, row));
    }
    for (const [start, end] of hasParity ? written : []) {
      if (keepsRows) source.volume.read(part(start, end), start);
      else part(start, end).fill(0);
    }
    for (const [start, end] of data) readGoodData(source, part(start, end), start, options.onLost);
    for (const extent of extents.filter(({ generation }) => generation !== undefined)) {
      readGoodBlock(source, extent).copy(buffer, Math.max(0, extent.start - base), Math.max(0, base - extent.start));
    }
    for (const [start, end] of written) output.write(part(start, end), start);
    options.onCopied(bytes);
  }
}

export function copyRanges(source: Filesystem, ranges: readonly MovedRange[], options: CopyOptions): void {
  const output = destination(source.volume.chunks, source.volume.devices);
  const buffer = Buffer.allocUnsafeSlow(WINDOW);
  for (const { from, to, length } of ranges) {
    for (let done = 0; done < length; done += WINDOW) {
      const part = buffer.subarray(0, length - done);
      if (options.copiesData) {
        readGoodData(source, part, from + done, options.onLost);
        output.write(part, to + done);
      }
      options.onCopied(part.length);
    }
  }
}
