import {
  command,
  flag,
  name,
  option,
  ownerValue,
  path,
  type Streams,
  shownAs,
  size,
  text,
  usageError,
  uuidValue,
  versionLine,
  zeroOrMore,
} from "@btrfs-toolbox/command";
import { describeFeatures, formatSize, KiB } from "@btrfs-toolbox/core";
import { describeDiscard } from "@btrfs-toolbox/host";
import { pageSize } from "@btrfs-toolbox/linux";
import { makeFilesystem } from "../make.ts";
import type { MkfsOptions } from "../options.ts";
import { describeSummary } from "./summary-text.ts";
import { inodeFlagsRule, profile, subvolumeRule } from "./values.ts";

function* standardInput(streams: Streams): Iterable<Buffer> {
  const buffer = Buffer.allocUnsafe(256 * KiB);
  for (let count = streams.read(buffer); count > 0; count = streams.read(buffer)) yield buffer.subarray(0, count);
}

const list = shownAs("LIST", text);

export const mkfs = command({
  name: "mkfs",
  summary: "Make a filesystem: empty, or filled from a directory or a tar archive",
  description: `Each device is a block device or an image file. With --rootdir or --tar, an image file that does not exist is
created at the size that its contents need, and no root is needed.

With SOURCE_DATE_EPOCH set and --uuid given, the same files and options give the same bytes.`,
  usage: ["[options] <device>..."],
  added: true,
  supports: ["json", "dry-run", "verbose", "quiet"],
  operands: { devices: zeroOrMore(path, "device") },
  options: {
    data: option(
      "d|data",
      profile,
      "how data is laid out: single (the default), dup, raid0, raid1, raid1c3, raid1c4, raid10, raid5 or raid6",
    ),
    metadata: option("m|metadata", profile, "the same for metadata; by default dup, or raid1 on several devices"),
    mixed: flag("M|mixed", "keep data and metadata in the same block groups, for very small filesystems"),
    checksum: option("csum|checksum", shownAs("TYPE", text), "crc32c (the default), xxhash, sha256 or blake2"),
    nodeSize: option("n|nodesize", size, "the size of a tree block, 4K to 64K; by default 16K"),
    sectorSize: option("s|sectorsize", size, "the unit of data, 4K to 64K; by default 4K"),
    features: option("O|features", list, "turn features on, or off with ^; list-all shows them").repeated(),
    runtimeFeatures: option("R|runtime-features", list, "an older spelling of --features").repeated(),
    label: option("L|label", shownAs("LABEL", name), "a name for the filesystem, of up to 255 bytes"),
    uuid: option("U|uuid", uuidValue, "the filesystem's UUID, in place of a random one"),
    deviceUuid: option("device-uuid", uuidValue, "the UUID of its only device"),
    byteCount: option("b|byte-count", size, "use this much of each device"),
    rootdir: option("r|rootdir", shownAs("DIR", path), "copy this directory into the filesystem"),
    tar: option(
      "tar",
      shownAs("FILE", path),
      "copy a plain, gzip or zstd tar archive into it; - is standard input",
    ).added(),
    compress: option("compress", shownAs("METHOD[:LEVEL]", text), "compress the files with zlib, lzo or zstd"),
    subvolumes: option(
      "u|subvol",
      subvolumeRule,
      "make a directory of the source a subvolume: rw, ro, default or default-ro",
    ).repeated(),
    inodeFlags: option(
      "inode-flags",
      inodeFlagsRule,
      "set nodatacow or nodatasum on a path of the source, and below it",
    ).repeated(),
    owner: option("owner", ownerValue, "give every file this owner and group").added(),
    reflink: flag("reflink", "share the files' storage with the image where the host can, and copy elsewhere"),
    dedupe: flag("dedupe", "store identical files once").added(),
    shrink: flag("shrink", "make the filesystem, and an image file, as small as its contents allow"),
    slack: option("slack", size, "shrink, but leave room to write this much").added(),
    keep: flag("K|nodiscard", "do not discard what the devices held"),
    force: flag("f|force", "overwrite a filesystem, a partition table or the like"),
  },
  async run({ devices, features, runtimeFeatures, keep, tar, ...given }, context) {
    const words = [...features, ...runtimeFeatures].flatMap((listed) => listed.split(",")).filter(Boolean);
    if (words.includes("list-all")) {
      for (const line of ["Filesystem features available:", ...describeFeatures()]) context.note(line);
      return;
    }
    if (devices.length === 0) throw usageError("missing <device>; usage: mkfs.btrfs [options] <device>...");
    const options: MkfsOptions = {
      ...given,
      ...context.job,
      features: words,
      tar: tar?.toString() === "-" ? standardInput(context.streams) : tar,
      discard: !keep,
      onDiscard: (device, bytes, zoneSize) => context.info(describeDiscard(device, bytes, zoneSize)),
      onZoned: (device) => context.info(`zoned: ${device}: host-managed device detected, setting zoned feature`),
      dryRun: context.dryRun,
    };
    context.info(`${versionLine()}\nSee https://btrfs.readthedocs.io for more information.\n`);
    const summary = await makeFilesystem(devices, options);
    if (given.sectorSize && given.sectorSize > pageSize()) {
      context.warn(`a kernel with pages of ${pageSize()} bytes may not mount sectors of ${given.sectorSize}`);
    }
    context.report(summary, () => describeSummary(summary, options, tar), "mkfs");
    context.verbose(`Copied ${summary.inodes} inodes with ${formatSize(summary.sourceBytes)} of data`);
  },
});
