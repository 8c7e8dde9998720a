import type { MappedDevice, SpaceMap } from "./space-map.ts";
import { advice, deviceTitle, type ShowSize, spaceLine } from "./words.ts";

const LETTERS: Readonly<Record<string, string>> = { Data: "D", Metadata: "M", "Data+Metadata": "X", System: "S" };
const LEVELS = "_▁▂▃▄▅▆▇█";
const UNALLOCATED = ".";

/** A row of heights over a row of letters. A cell shows the type that takes most of it, so even a small chunk shows. */
function bars({ size, stripes }: MappedDevice, cellBytes: number): [string, string] {
  const cells = Array.from(
    { length: Math.ceil(size / cellBytes) },
    () => new Map<string, { bytes: number; used: number }>(),
  );
  for (const { start, length, type, fullness } of stripes) {
    const end = Math.min(start + length, size);
    for (let index = Math.floor(start / cellBytes); index * cellBytes < end; index++) {
      const overlap = Math.min(end, (index + 1) * cellBytes) - Math.max(start, index * cellBytes);
      const { bytes = 0, used = 0 } = cells[index]?.get(type) ?? {};
      cells[index]?.set(type, { bytes: bytes + overlap, used: used + overlap * fullness });
    }
  }
  const shown = cells.map((cell) => [...cell].sort(([, a], [, b]) => b.bytes - a.bytes)[0]);
  const height = ({ bytes, used }: { bytes: number; used: number }): string =>
    LEVELS.charAt(used === 0 ? 0 : Math.max(1, Math.round((used / bytes) * (LEVELS.length - 1))));
  return [
    shown
      .map((cell) => (cell ? height(cell[1]) : " "))
      .join("")
      .trimEnd(),
    shown.map((cell) => (cell ? (LETTERS[cell[0]] ?? "?") : UNALLOCATED)).join(""),
  ];
}

/** The largest device fills `width` columns. */
export function drawText(map: SpaceMap, width: number, show: ShowSize): string[] {
  const cellBytes = Math.ceil(Math.max(1, ...map.devices.map(({ size }) => size)) / width);
  return [
    ...map.devices.flatMap((device) => [deviceTitle(device, show), ...bars(device, cellBytes), ""]),
    ...map.spaces.map((space) => `${LETTERS[space.type] ?? "?"}  ${spaceLine(space, show)}`),
    `${UNALLOCATED}  Unallocated. A column is ${show(cellBytes)}, and its height is how full it is.`,
    "",
    ...advice(map, show),
  ];
}
