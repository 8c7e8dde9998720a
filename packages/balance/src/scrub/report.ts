// The statistics of a scrub, in the words that scripts know from btrfs-progs.
import { formatCtime, formatDuration } from "@btrfs-toolbox/command";
import { sum } from "@btrfs-toolbox/core";
import type { ScrubCounters } from "@btrfs-toolbox/linux";
import { addCounters, bytesScrubbed, COUNTER_NAMES, errorsFound, nowInSeconds, type ScrubRecord } from "./record.ts";

export type ScrubState = "running" | "aborted" | "finished" | "interrupted";

/** Of one device, or of several together. */
export interface ScrubSummary extends Pick<ScrubRecord, "counters" | "started" | "resumed" | "duration"> {
  /** None where there has been no scrub. */
  readonly state?: ScrubState;
  readonly totalBytes: number;
  /** Bytes a second, for each of the devices. */
  readonly limits: readonly number[];
}

export interface SummaryStyle {
  /** Every counter, in place of the digest. */
  readonly raw: boolean;
  showSize(bytes: number): string;
}

const STATES_BY_WEIGHT: readonly ScrubState[] = ["running", "aborted", "interrupted", "finished"];

export function stateOf({ canceled, finished }: ScrubRecord, isRunning: boolean): ScrubState {
  if (isRunning) return "running";
  return canceled ? "aborted" : finished ? "finished" : "interrupted";
}

export function combine(parts: readonly ScrubSummary[]): ScrubSummary {
  const begun = parts.filter(({ state }) => state !== undefined);
  return {
    state: STATES_BY_WEIGHT.find((state) => parts.some((part) => part.state === state)),
    counters: addCounters(begun.map(({ counters }) => counters)),
    started: begun.length > 0 ? Math.min(...begun.map(({ started }) => started)) : 0,
    resumed: Math.max(0, ...begun.map(({ resumed }) => resumed)),
    duration: Math.max(0, ...begun.map(({ duration }) => duration)),
    totalBytes: sum(parts, ({ totalBytes }) => totalBytes),
    limits: parts.flatMap(({ limits }) => limits),
  };
}

export const field = (name: string, value: string | number): string => `${name}:`.padEnd(18) + value;

const rateOf = ({ counters, duration }: ScrubSummary): number =>
  Math.floor(bytesScrubbed(counters) / Math.max(1, duration));

function stateLines({ state, started, resumed, duration }: ScrubSummary): string[] {
  if (!state) return ["\tno stats available"];
  return [
    resumed ? field("Scrub resumed", formatCtime(resumed)) : field("Scrub started", formatCtime(started)),
    field("Status", state),
    field("Duration", formatDuration(duration)),
  ];
}

function rawLines(counters: ScrubCounters): string[] {
  const last = ["unverified_errors", "corrected_errors", "last_physical"] as const;
  const first = COUNTER_NAMES.filter((name) => !last.some((other) => other === name));
  return [...first, ...last].map((name) => `\t${name}: ${counters[name]}`);
}

function errorLines(counters: ScrubCounters): string[] {
  if (errorsFound(counters) + counters.corrected_errors + counters.uncorrectable_errors === 0) {
    return [field("Error summary", "no errors found")];
  }
  const kinds = (["read", "super", "verify", "csum"] as const).filter((kind) => counters[`${kind}_errors`] > 0);
  return [
    field("Error summary", kinds.map((kind) => `${kind}=${counters[`${kind}_errors`]}`).join(" ")),
    field("  Corrected", counters.corrected_errors),
    field("  Uncorrectable", counters.uncorrectable_errors),
    field("  Unverified", counters.unverified_errors),
  ];
}

function limitNote(limits: readonly number[], { showSize }: SummaryStyle): string {
  if (!limits.some(Boolean)) return "";
  return limits.length === 1 ? ` (limit ${showSize(limits[0] ?? 0)}/s)` : " (some device limits set)";
}

export function describeSummary(summary: ScrubSummary, style: SummaryStyle): string[] {
  const { state, counters, totalBytes, limits } = summary;
  if (style.raw) return [...stateLines(summary), ...rawLines(counters)];
  const { showSize } = style;
  const done = bytesScrubbed(counters);
  const rate = rateOf(summary);
  const left = rate > 0 ? Math.floor(Math.max(0, totalBytes - done) / rate) : 0;
  const estimate = [field("Time left", formatDuration(left)), field("ETA", formatCtime(nowInSeconds() + left))];
  const percent = ((100 * done) / Math.max(1, done, totalBytes)).toFixed(2);
  return [
    ...stateLines(summary),
    ...(state === "running" ? estimate : []),
    field("Total to scrub", showSize(totalBytes)),
    ...(state && state !== "finished" ? [field("Bytes scrubbed", `${showSize(done)}  (${percent}%)`)] : []),
    field("Rate", `${showSize(rate)}/s${limitNote(limits, style)}`),
    ...errorLines(counters),
  ];
}

export function summaryJson(summary: ScrubSummary): object {
  const { state, started, resumed, duration, totalBytes, counters } = summary;
  const times = { started: started || undefined, resumed: resumed || undefined, duration };
  return { status: state ?? "never run", ...times, total_bytes: totalBytes, rate: rateOf(summary), ...counters };
}
