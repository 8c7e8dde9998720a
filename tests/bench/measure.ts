import { spawnSync } from "node:child_process";
import { closeSync, openSync, readFileSync } from "node:fs";
import { at } from "./workloads.ts";

export const OUTPUT = at("stdout");

const median = (values) => values.toSorted((a, b) => a - b)[Math.floor(values.length / 2)];

/** The whole process, with its standard output in the file `OUTPUT`. */
function timeOnce(command) {
  const output = openSync(OUTPUT, "w");
  // Given extra certificates, Node loads them all before it runs any program.
  const { NODE_EXTRA_CA_CERTS: _, ...env } = process.env;
  const start = performance.now();
  const { status, stderr, error } = spawnSync("/usr/bin/time", ["-f", "%M", "-o", at("peak"), ...command], {
    stdio: ["ignore", output, "pipe"],
    env,
  });
  const seconds = (performance.now() - start) / 1000;
  closeSync(output);
  if (status !== 0) throw new Error(`${command.join(" ")} failed: ${error ?? stderr}`);
  return { seconds, peak: Number(readFileSync(at("peak"), "utf8")) * 1024 };
}

/**
 * Runs the sides in turn, and gives each one's median time and greatest memory. A side's `prepare` sets the stage and
 * gives the command. The first round is verified and not counted.
 */
export function compare(sides, rounds) {
  const samples = sides.map(() => []);
  for (let round = 0; round <= rounds; round++) {
    for (const [index, { prepare, verify, finish }] of sides.entries()) {
      const sample = timeOnce(prepare());
      if (round === 0) verify?.();
      else samples[index].push(sample);
      finish?.();
    }
  }
  return samples.map((taken) => ({
    seconds: median(taken.map(({ seconds }) => seconds)),
    peak: Math.max(...taken.map(({ peak }) => peak)),
  }));
}
