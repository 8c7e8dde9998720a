import { command, longUnits, option, path, shownAs, usageError, writingFile } from "@btrfs-toolbox/command";
import { showName } from "@btrfs-toolbox/core";
import { holdsBtrfs } from "@btrfs-toolbox/linux";
import { filesystemPath, pathOrTop, REPORTS, reading, viewing } from "../cli/reading.ts";
import { report } from "../cli/report.ts";
import { mapSpace } from "../map/space-map.ts";
import { drawSvg } from "../map/svg.ts";
import { drawText } from "../map/text.ts";
import { onlyOffset, reportSwapfile } from "./swapfile.ts";

const PLAIN_WIDTH = 80;

export const map = command({
  name: "map",
  summary: "Draw the chunks of each device, by type and fullness",
  description:
    "It also says whether new chunks still fit, and estimates what a balance of the data would free. " +
    "Given a file, it is short for map-swapfile, as in btrfs-progs.",
  added: true,
  supports: REPORTS,
  operands: { path: filesystemPath },
  options: {
    svg: option("svg", shownAs("FILE", path), "also write a picture to this file"),
    showSize: longUnits.added(),
    onlyOffset: onlyOffset.hidden(),
  },
  async run({ path, svg, showSize, onlyOffset }, context) {
    const file = pathOrTop(context, path);
    if (onlyOffset || (!svg && (await reading(context, (access) => access.typeOf(file) === "file")))) {
      return await reportSwapfile({ ...context, words: ["inspect-internal", "map-swapfile"] }, file, onlyOffset);
    }
    const found = await viewing(context, path, mapSpace);
    if (svg) {
      if (holdsBtrfs(svg)) throw usageError(`${showName(svg)} holds a filesystem, which the picture would overwrite`);
      await writingFile(svg, { sources: context.images }, (write) => write(drawSvg(found, showSize)));
    }
    report(context, found, () => drawText(found, context.streams.stdout.columns() || PLAIN_WIDTH, showSize));
  },
});
