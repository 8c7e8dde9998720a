import {
  address,
  command,
  integer,
  option,
  optional,
  path,
  readImage,
  shownAs,
  size,
  usageError,
  writingFile,
} from "@btrfs-toolbox/command";
import { BtrfsError, type Filesystem, MiB } from "@btrfs-toolbox/core";
import { memberPaths } from "@btrfs-toolbox/host";
import { allocatedParts, type LogicalRange, mapRange } from "../map-logical.ts";

function copyOut({ volume }: Filesystem, parts: LogicalRange[], copy: number, write: (bytes: Buffer) => void): void {
  const buffer = Buffer.allocUnsafe(MiB);
  for (const { logical, length } of parts) {
    for (let done = 0; done < length; done += buffer.length) {
      const piece = buffer.subarray(0, Math.min(buffer.length, length - done));
      if (copy === 0) volume.read(piece, logical + done);
      else volume.readCopy(piece, logical + done, copy - 1);
      write(piece);
    }
  }
}

export const mapLogical = command({
  name: "btrfs-map-logical",
  summary: "Show where on the devices a logical address lies",
  supports: ["image", "partition"],
  usage: ["[options] <device>"],
  operands: { device: optional(path) },
  options: {
    logical: option("l|logical", address, "the logical address"),
    copy: option("c|copy", integer(0), "the copy that -o reads, from 1; by default the first that is there").default(0),
    output: option(
      "o|output",
      shownAs("FILE", path),
      "write the bytes, unverified, to this file, or with - to standard output",
    ),
    bytes: option("b|bytes", size, "the length of the range; by default one tree block"),
  },
  run({ device, logical, copy, output, bytes }, context) {
    if (logical === undefined) throw usageError("give the logical address with -l");
    return readImage(context, { devices: device ? [device] : [] }, async (filesystem) => {
      const length = bytes || filesystem.nodeSize;
      const parts = [...allocatedParts(filesystem, { logical, length })];
      if (parts.length === 0)
        throw new BtrfsError("not-found", `no extent found at range [${logical},${logical + length})`);
      const lacking = parts.find((part) => copy > filesystem.volume.copyCount(part.logical));
      if (lacking) throw usageError(`the address ${lacking.logical} has no copy ${copy}`);
      const isPiped = output?.toString() === "-";
      for (const one of parts.flatMap((part) => mapRange(filesystem, part))) {
        const line = `mirror ${one.mirror} logical ${one.logical} physical ${one.physical} device ${one.device ?? "missing"}`;
        (isPiped ? context.note : context.print)(line);
      }
      const copyTo = (write: (bytes: Buffer) => void): void => copyOut(filesystem, parts, copy, write);
      if (isPiped) copyTo(context.write);
      else if (output) await writingFile(output, { sources: memberPaths(filesystem), mode: 0o600 }, copyTo);
    });
  },
});
