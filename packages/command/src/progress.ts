import { createRequire } from "node:module";
import { formatSize, type Progress } from "@btrfs-toolbox/core";
import { harmless } from "./failure.ts";
import { formatDuration } from "./time.ts";

const QUIET_START_MS = 700;
const REDRAW_MS = 100;
const BAR_WIDTH = { min: 10, max: 30 };

/** Loaded synchronously, since the loops that report progress never return to the event loop. */
function drawBar(fraction: number, width: number): string {
  const load = createRequire(import.meta.url);
  const { Format } = load("cli-progress") as typeof import("cli-progress");
  const { chalkStderr } = load("chalk") as typeof import("chalk");
  const options = { barsize: width, barCompleteString: "█".repeat(width), barIncompleteString: "░".repeat(width) };
  const bar = Format.BarFormat(fraction, { ...options, barGlue: "" });
  return process.env.NO_COLOR ? bar : chalkStderr.cyan(bar);
}

function describe({ phase, unit, done, total }: Progress, rate: number, columns: number): string {
  const amount = (value: number): string => (unit === "bytes" ? formatSize(value) : String(Math.round(value)));
  const title = harmless(phase);
  const speed = rate > 0 ? `, ${amount(rate)}/s` : "";
  if (!total) return `${title}: ${amount(done)}${speed}`.slice(0, columns - 1);
  const fraction = Math.min(1, done / total);
  const estimate = rate > 0 ? `, ${formatDuration(Math.max(0, total - done) / rate)} left` : "";
  const figures = `${Math.floor(100 * fraction)}% of ${amount(total)}${speed}${estimate}`;
  const width = Math.min(BAR_WIDTH.max, columns - title.length - figures.length - 3);
  if (width < BAR_WIDTH.min || columns === Infinity) return `${title}: ${figures}`.slice(0, columns - 1);
  return `${title} ${drawBar(fraction, width)} ${figures}`;
}

/** An `onProgress` that draws a line a few times a second, once the run has turned out to be long. */
export function progressBar(draw: (line: string) => void, columns: number): (progress: Progress) => void {
  let nextDraw = Date.now() + QUIET_START_MS;
  let start: { phase: string; done: number; time: number } | undefined;
  return (progress) => {
    const { phase, done } = progress;
    const time = Date.now();
    if (start?.phase !== phase || done < start.done) start = { phase, done, time };
    if (time < nextDraw) return;
    nextDraw = time + REDRAW_MS;
    const rate = time > start.time ? (1000 * (done - start.done)) / (time - start.time) : 0;
    draw(describe(progress, rate, columns));
  };
}

const LINE_MS = 5000;

/** An `onProgress` for a log: a line as each phase starts, and another every few seconds. */
export function progressLines(print: (line: string) => void): (progress: Progress) => void {
  let start: { phase: string; done: number; time: number } | undefined;
  let nextLine = 0;
  return (progress) => {
    const { phase, done } = progress;
    const time = Date.now();
    if (start?.phase !== phase) start = { phase, done, time };
    else if (time < nextLine) return;
    nextLine = time + LINE_MS;
    print(describe(progress, time > start.time ? (1000 * (done - start.done)) / (time - start.time) : 0, Infinity));
  };
}
