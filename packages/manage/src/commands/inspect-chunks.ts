import { writeFileSync } from "node:fs";
import {
  command,
  longUnits,
  option,
  path,
  type SizeFormatter,
  shownAs,
  table,
  unsigned64,
  usageError,
} from "@btrfs-toolbox/command";
import { attempt, formatSize, showName, twoDecimals } from "@btrfs-toolbox/core";
import { holdsBtrfs } from "@btrfs-toolbox/linux";
import { filesystemPath, REPORTS, viewing } from "../cli/reading.ts";
import { report } from "../cli/report.ts";
import { sortedBy, sortOrder } from "../cli/sorting.ts";
import { mapSpace } from "../map/space-map.ts";
import { drawSvg } from "../map/svg.ts";
import { drawText } from "../map/text.ts";
import { minimumDeviceSize } from "../space/min-size.ts";
import { type ListedStripe, listStripes } from "../space/stripe-list.ts";

const order = sortOrder<ListedStripe>({
  devid: ({ devid }) => devid,
  pstart: ({ physicalStart }) => physicalStart,
  lstart: ({ logicalStart }) => logicalStart,
  usage: ({ used, length }) => used / length,
  length: ({ length }) => length,
});

const TITLES = ["Devid", "PNumber", "Type/profile", "PStart", "Length", "PEnd", "LNumber", "LStart", "Usage%"];

function stripeRow(stripe: ListedStripe, show: SizeFormatter): string[] {
  return [
    `${stripe.devid}`,
    `${stripe.physicalNumber}`,
    `${stripe.type.padStart(10)}/${stripe.profile.padEnd(6)}`,
    ...[stripe.physicalStart, stripe.length, stripe.physicalStart + stripe.length].map(show),
    `${stripe.logicalNumber}`,
    show(stripe.logicalStart),
    twoDecimals((100 * stripe.used) / stripe.length),
  ];
}

export const listChunks = command({
  name: "list-chunks",
  summary: "List every stripe of every chunk",
  description:
    "P stands for physical and L for logical. The length and the usage are the whole chunk's, and PEnd is PStart plus that length. JSON has the end of the stripe itself.",
  supports: REPORTS,
  operands: { path: filesystemPath },
  options: {
    showSize: longUnits,
    sort: option("sort", order, "sort by devid, pstart, lstart, usage or length; - reverses a key").repeated(),
  },
  async run({ path, showSize, sort }, context) {
    report(context, sortedBy(await viewing(context, path, listStripes), sort), (stripes) =>
      table([TITLES, "-", ...stripes.map((stripe) => stripeRow(stripe, showSize))], { align: "r" }),
    );
  },
});

export const minDevSize = command({
  name: "min-dev-size",
  summary: "Show a size that a device can be shrunk to",
  supports: REPORTS,
  operands: { path: filesystemPath },
  options: { devid: option("id", shownAs("DEVID", unsigned64), "the device; by default the first") },
  async run({ path, devid }, context) {
    const found = await viewing(context, path, (view) => {
      const id = devid ?? view.devices().find((device) => device.devid > 0n)?.devid ?? 1n;
      return { devid: id, size: minimumDeviceSize(view, id) };
    });
    report(context, found, ({ size }) => `${size} bytes (${formatSize(size)})`);
  },
});

const PLAIN_WIDTH = 80;

export const map = command({
  name: "map",
  summary: "Draw the chunks of each device, by type and fullness",
  description: "It also says whether new chunks still fit, and estimates what a balance of the data would free.",
  added: true,
  supports: REPORTS,
  operands: { path: filesystemPath },
  options: { svg: option("svg", shownAs("FILE", path), "also write a picture to this file"), showSize: longUnits },
  async run({ path, svg, showSize }, context) {
    const found = await viewing(context, path, mapSpace);
    if (svg) {
      if (holdsBtrfs(svg)) throw usageError(`${showName(svg)} holds a filesystem, which the picture would overwrite`);
      attempt(`cannot write '${showName(svg)}'`, () => writeFileSync(svg, drawSvg(found, showSize)));
    }
    report(context, found, () => drawText(found, context.streams.stdout.columns() || PLAIN_WIDTH, showSize));
  },
});
