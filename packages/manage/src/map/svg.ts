import { showName } from "@btrfs-toolbox/core";
import type { MappedDevice, MappedStripe, SpaceMap } from "./space-map.ts";
import { advice, deviceTitle, type ShowSize, spaceLine } from "./words.ts";

/** For the used part of a chunk, and for the rest. They stay apart for the colour-blind. */
const COLOURS: Readonly<Record<string, readonly [used: string, free: string]>> = {
  Data: ["#0072b2", "#b8d9ee"],
  Metadata: ["#d55e00", "#f6cfb0"],
  "Data+Metadata": ["#009e73", "#b0e4d5"],
  System: ["#8e4585", "#e0c3dc"],
};
const UNALLOCATED = "#eeeeee";
const coloursOf = (type: string): readonly [string, string] => COLOURS[type] ?? ["#555555", "#bbbbbb"];

const MARGIN = 24;
const WIDTH = 960;
const BAR = 48;
const LINE = 22;
/** A device with many chunks takes several rows, so that each chunk stays a few pixels wide. */
const STRIPES_IN_ROW = 160;
const MOST_ROWS = 16;

const escaped = (text: string): string =>
  text.replace(/[<>&"']/g, (character) => `&#${character.charCodeAt(0)};`).replace(/[\ufffe\uffff]/g, "?");
const rounded = (value: number): number => Math.round(value * 100) / 100;

function box(x: number, y: number, width: number, height: number, fill: string): string {
  return `<rect x="${rounded(x)}" y="${rounded(y)}" width="${rounded(width)}" height="${rounded(height)}" fill="${fill}"/>`;
}

/** Shapes from the top down. */
class Page {
  readonly shapes: string[] = [];
  y = MARGIN;

  line(text: string, { indent = 0, style = "" } = {}): void {
    this.shapes.push(`<text x="${MARGIN + indent}" y="${this.y + 14}"${style}>${escaped(text)}</text>`);
    this.y += LINE;
  }

  legend(fills: readonly string[], text: string): void {
    const width = 36 / fills.length;
    for (const [index, fill] of fills.entries())
      this.shapes.push(box(MARGIN + index * width, this.y + 2, width, 14, fill));
    this.line(text, { indent: 46 });
  }
}

function drawDevice(page: Page, device: MappedDevice, rowBytes: number, show: ShowSize): void {
  page.line(deviceTitle(device, show));
  const top = page.y;
  /** Calls `draw` for each row that a range of the device touches. */
  const spread = (from: number, to: number, draw: (x: number, y: number, width: number) => string): string => {
    const pieces: string[] = [];
    for (let row = Math.floor(from / rowBytes); row * rowBytes < to; row++) {
      const [start, end] = [Math.max(0, from / rowBytes - row), Math.min(1, to / rowBytes - row)];
      pieces.push(draw(MARGIN + start * WIDTH, top + row * (BAR + 4), (end - start) * WIDTH));
    }
    return pieces.join("");
  };
  const drawStripe = ({ start, length, type, profile, logicalStart, fullness }: MappedStripe): string => {
    const [used, free] = coloursOf(type);
    const height = fullness > 0 ? Math.max(1, fullness * BAR) : 0;
    const boxes = spread(start, Math.min(start + length, device.size), (x, y, whole) => {
      // A hairline between neighbours, where there is room for one.
      const width = whole > 3 ? whole - 1 : Math.max(whole, 1);
      return box(x, y, width, BAR, free) + box(x, y + BAR - height, width, height, used);
    });
    const title = `${type}, ${profile}, at ${logicalStart}: ${show(length)}, ${Math.round(fullness * 100)}% full`;
    return `<g><title>${escaped(title)}</title>${boxes}</g>`;
  };
  page.shapes.push(spread(0, device.size, (x, y, width) => box(x, y, width, BAR, UNALLOCATED)));
  for (const stripe of device.stripes) page.shapes.push(drawStripe(stripe));
  page.y += Math.ceil(device.size / rowBytes) * (BAR + 4) + LINE / 2;
}

export function drawSvg(map: SpaceMap, show: ShowSize): string {
  const page = new Page();
  const mostStripes = Math.max(1, ...map.devices.map(({ stripes }) => stripes.length));
  const rows = Math.min(MOST_ROWS, Math.ceil(mostStripes / STRIPES_IN_ROW));
  const rowBytes = Math.ceil(Math.max(1, ...map.devices.map(({ size }) => size)) / rows);
  const name = map.label.length > 0 ? ` of '${showName(map.label)}'` : "";
  page.line(`Chunks${name}, filled as far as they are used`, { style: ' font-size="18" font-weight="bold"' });
  page.y += LINE / 2;
  for (const device of map.devices) drawDevice(page, device, rowBytes, show);
  for (const space of map.spaces) page.legend(coloursOf(space.type), spaceLine(space, show));
  page.legend([UNALLOCATED], "Unallocated");
  page.y += LINE / 2;
  for (const sentence of advice(map, show)) page.line(sentence);
  const [width, height] = [WIDTH + 2 * MARGIN, page.y + MARGIN];
  const frame = `width="${width}" height="${height}" viewBox="0 0 ${width} ${height}"`;
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" ${frame} font-family="sans-serif" font-size="14" fill="#222222">`,
    box(0, 0, width, height, "#ffffff"),
    ...page.shapes,
    "</svg>\n",
  ].join("\n");
}
