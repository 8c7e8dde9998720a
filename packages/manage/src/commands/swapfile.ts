import { randomBytes, randomUUID } from "node:crypto";
import { type Context, command, custom, flag, option, path, size } from "@btrfs-toolbox/command";
import { formatSize, GiB, NIL_UUID, parseUuid, showName, type Uuid, uuid } from "@btrfs-toolbox/core";
import { REPORTS, viewing } from "../cli/reading.ts";
import { report } from "../cli/report.ts";
import { makeSwapfile, mapSwapfile } from "../swapfile.ts";

/** From the start of the Gregorian calendar to 1970, in steps of 100 ns. */
const UUID_EPOCH = 122_192_928_000_000_000n;

/** Version 1 of RFC 9562, with a random node. */
function timeUuid(): Uuid {
  const time = BigInt(Date.now()) * 10_000n + UUID_EPOCH;
  const bytes = randomBytes(uuid.size);
  bytes.writeUInt32BE(Number(time & 0xffff_ffffn), 0);
  bytes.writeUInt16BE(Number((time >> 32n) & 0xffffn), 4);
  bytes.writeUInt16BE(Number(time >> 48n) | 0x1000, 6);
  bytes.writeUInt8((bytes.readUInt8(8) & 0x3f) | 0x80, 8);
  bytes.writeUInt8(bytes.readUInt8(10) | 1, 10);
  return uuid.read(bytes, 0);
}

const UUID_WORDS = new Map<string, () => Uuid>([
  ["clear", () => NIL_UUID],
  ["random", randomUUID],
  ["time", timeUuid],
]);
const swapUuid = custom(
  "UUID",
  "a UUID, clear, random or time",
  (text) => UUID_WORDS.get(text.toLowerCase())?.() ?? parseUuid(text),
);

export const mkswapfile = command({
  name: "mkswapfile",
  summary: "Make a file that is ready for swapon",
  supports: ["verbose", "quiet"],
  operands: { file: path },
  options: {
    size: option("s|size", size, "its size, at least ten pages; by default 2G").default(2 * GiB),
    id: option("U|uuid", swapUuid, "its UUID, or clear, time or random; by default random"),
  },
  run({ file, size, id = randomUUID() }, context) {
    const made = makeSwapfile(file, size, id);
    context.verbose(`UUID: ${id}`);
    context.info(`create swapfile ${showName(file)} size ${formatSize(made)} (${made})`);
  },
});

export const onlyOffset = flag("r|resume-offset", "print only the resume offset");

export async function reportSwapfile(context: Context, file: Buffer, isBrief: boolean): Promise<void> {
  report(context, await viewing(context, file, mapSwapfile, { files: true }), ({ physicalStart, resumeOffset }) =>
    isBrief
      ? `${resumeOffset}`
      : [`Physical start: ${`${physicalStart}`.padStart(12)}`, `Resume offset:  ${`${resumeOffset}`.padStart(12)}`],
  );
}

export const map = command({
  name: "map-swapfile",
  summary: "Check a swap file, and show where it starts on its device",
  description: "The resume offset is what the kernel's resume_offset parameter needs for hibernation.",
  supports: REPORTS,
  operands: { file: path },
  options: { onlyOffset },
  run: ({ file, onlyOffset }, context) => reportSwapfile(context, file, onlyOffset),
});
