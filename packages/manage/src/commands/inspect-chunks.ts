import { command, longUnits, option, type SizeFormatter, shownAs, table, unsigned64 } from "@btrfs-toolbox/command";
import { formatSize, twoDecimals } from "@btrfs-toolbox/core";
import { filesystemPath, REPORTS, viewing } from "../cli/reading.ts";
import { report } from "../cli/report.ts";
import { sortedBy, sortOrder } from "../cli/sorting.ts";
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
