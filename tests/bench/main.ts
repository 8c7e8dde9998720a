// `make bench`: see Documentation/performance.md.
import { freemem } from "node:os";
import { leaveFile } from "../support/cleanup.ts";
import { mustRun } from "../support/run.ts";
import { GROUPS } from "./jobs.ts";
import { compare } from "./measure.ts";
import { reference } from "./sides.ts";
import { forgetInputs, GiB, MiB } from "./workloads.ts";

const MEMORY_FOR_SCALE = 19 * GiB;
const rounds = Number(process.env.ROUNDS ?? 5);

function jobsNamed(word) {
  const jobs = GROUPS[word] ?? Object.values(GROUPS).flatMap((group) => group.filter(({ name }) => name === word));
  if (jobs.length === 0) throw new Error(`no job or group is called ${word}`);
  return jobs;
}

const WIDTHS = [19, 7, 8, 18, 7, 8, 5, 12];
const row = (...cells) => console.log(`| ${WIDTHS.map((width, at) => (cells[at] ?? "").padEnd(width)).join(" | ")} |`);
const figures = ({ seconds, peak }) => [`${seconds.toFixed(2)} s`, `${Math.round(peak / MiB)} MiB`];

try {
  const jobs = process.argv.slice(2).flatMap(jobsNamed);
  console.log(`Node ${process.version}; the reference is ${mustRun(reference.btrfs, ["--version"]).split("\n")[0]}\n`);
  row("Job", "Ours", "Memory", "Against", "Theirs", "Memory", "Ratio", "Goal");
  row(...WIDTHS.map((width) => "-".repeat(width)));
  for (const { name, against = "reference", most, needsRoot, isLarge, sides } of jobs) {
    if (needsRoot && process.getuid() !== 0) {
      row(name, "needs root");
      continue;
    }
    if (isLarge) forgetInputs();
    // A tmpfs takes more than there is memory for, and the kernel then kills other programs.
    if (isLarge && freemem() < MEMORY_FOR_SCALE) {
      row(name, `needs ${MEMORY_FOR_SCALE / GiB} GiB`);
      continue;
    }
    const [mine, theirs] = compare(sides(), rounds);
    const ratio = mine.seconds / theirs.seconds;
    const goal = most && `${most}${ratio > most ? ", missed" : ""}`;
    row(name, ...figures(mine), against, ...figures(theirs), ratio.toFixed(2), goal);
  }
} finally {
  leaveFile();
}
