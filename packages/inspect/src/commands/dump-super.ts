import {
  address,
  type Context,
  command,
  flag,
  imagePaths,
  integer,
  option,
  path,
  shownAs,
  zeroOrMore,
} from "@btrfs-toolbox/command";
import {
  BtrfsError,
  type Device,
  findSignatures,
  MAGIC,
  readBytes,
  SUPERBLOCK_OFFSETS,
  SUPERBLOCK_SIZE,
  Superblock,
  superblockPosition,
} from "@btrfs-toolbox/core";
import { openDevice, selectPartition } from "@btrfs-toolbox/host";
import { Printer } from "../dump/printer.ts";
import { printSuperblock, superblockFields } from "../dump/superblock.ts";
import type { Fields } from "../dump/view.ts";

function badMagic(device: Device, position: number): BtrfsError {
  const foreign = findSignatures(device).find(({ type }) => type !== "btrfs");
  const found = foreign ? `; it ${foreign.kind === "container" ? "is" : "holds"} ${foreign.description}` : "";
  const message = `bad magic on superblock on ${device.name} at ${position} (use --force to dump it anyway)${found}`;
  return new BtrfsError("not-btrfs", message);
}

/** A spare copy that the device is too small for is none. The first, or a chosen byte, has to be there. */
function readCopy(device: Device, position: number): Buffer | undefined {
  // A copy goes by its usual position on a zoned device too.
  const copy = SUPERBLOCK_OFFSETS.indexOf(position);
  const actual = copy < 0 ? position : (superblockPosition(device, copy) ?? device.size);
  if (actual + SUPERBLOCK_SIZE <= device.size) return readBytes(device, actual, SUPERBLOCK_SIZE);
  if (copy > 0) return undefined;
  if (findSignatures(device).some(({ type }) => type !== "btrfs")) throw badMagic(device, position);
  throw new BtrfsError("not-btrfs", `${device.name} has ${device.size} bytes, too few for a superblock at ${position}`);
}

/** Of the options that choose a copy, the last one wins. */
function positionsFor(chosen: Readonly<Record<string, number | boolean | undefined>>, context: Context): number[] {
  const last = context.optionOrder.findLast((key) => key in chosen);
  const value = Number(chosen[last ?? ""] ?? 0);
  if (last === "all") return [...SUPERBLOCK_OFFSETS];
  return [last === "bytenr" ? value : (SUPERBLOCK_OFFSETS[value] ?? value)];
}

export const dumpSuper = command({
  name: "dump-super",
  summary: "Show the superblock of a device, even a damaged one",
  usage: ["[options] <device>..."],
  supports: ["json", "image", "partition"],
  operands: { devices: zeroOrMore(path, "device") },
  options: {
    full: flag("f|full", "also show the system chunks and the backup roots"),
    all: flag("a|all", "show every copy"),
    copy: option("s|super", shownAs("COPY", address), "show copy 0, 1 or 2; a larger number stands for --bytenr"),
    oldCopy: option("i", integer(0, 2), "the same as --super").hidden(),
    force: flag("F|force", "show it even if its magic number is wrong"),
    bytenr: option("bytenr", address, "show what lies at this byte as a superblock"),
  },
  async run({ devices, full, force, all, copy, oldCopy, bytenr }, context) {
    const out = new Printer(context.write);
    const options = { full, onWarning: context.warn };
    const isJson = context.format === "json";
    const found: Fields[] = [];
    let status = 0;

    async function dump(device: Device, position: number): Promise<void> {
      const bytes = readCopy(device, position);
      if (bytes && !isJson) context.print(`superblock: bytenr=${position}, device=${device.name}\n${"-".repeat(57)}`);
      if (bytes && !force && Superblock.get.magic(bytes) !== MAGIC) throw badMagic(device, position);
      if (isJson) {
        if (bytes) found.push({ device: device.name, position, ...(await superblockFields(bytes, options)) });
        return;
      }
      if (bytes) await printSuperblock(out, bytes, options);
      out.text("\n");
      out.flush();
    }

    const report = (error: unknown): void => {
      if (!(error instanceof BtrfsError)) throw error;
      context.error(error);
      status = 1;
    };
    for (const name of imagePaths(context, { devices })) {
      const whole = openDevice(name);
      try {
        const device = selectPartition(whole, context);
        for (const position of positionsFor({ all, copy, oldCopy, bytenr }, context))
          await dump(device, position).catch(report);
      } finally {
        whole.close();
      }
    }
    if (isJson) context.json({ superblocks: found });
    return status;
  },
});
