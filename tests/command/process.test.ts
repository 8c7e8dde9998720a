import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { build } from "rolldown";
import { beforeAll, expect, test } from "vitest";
import { scratchDirectory } from "../support/cleanup.ts";
import { PROJECT, run } from "../support/run.ts";

const SOURCE = `
import { command, dispatch, integer, name, processStreams } from "${PROJECT}packages/command/src/index.ts";
import { argumentBytes } from "${PROJECT}packages/btrfs/src/process-arguments.ts";
const repeat = command({
  operands: { count: integer(0), word: name },
  run({ count, word }, context) {
    // Node makes a pipe non-blocking when it opens a stream on it.
    process.stdout;
    for (let done = 0; done < count; done++) context.print(word);
    context.warn("done");
    context.info("end");
  },
});
process.exitCode = await dispatch("repeat", repeat, argumentBytes(), processStreams());
`;

let program = "";
beforeAll(async () => {
  program = join(scratchDirectory(), "repeat.mjs");
  writeFileSync(program, SOURCE);
  await build({ input: program, platform: "node", external: ["./help.ts"], output: { file: program } });
});

const shell = (script) => run("bash", ["-c", `set -o pipefail; repeat() { node "$0" "$@"; }; ${script}`, program]);

test("arguments keep their bytes, and the two outputs their order", () => {
  expect(shell(String.raw`repeat 1 $'a\xffb' 2>&1`).bytes.toString("latin1")).toBe("a\xffb\nWARNING: done\nend\n");
});

test("a slow reader of a non-blocking pipe gets everything", () => {
  expect(shell("repeat 100000 123456789 | (sleep 0.4; wc -c)")).toMatchObject({ status: 0, stdout: "1000004\n" });
});

test("a closed pipe ends a long output quietly, but lets a short one finish its work", () => {
  expect(shell("repeat 1000000000 word | head -1")).toMatchObject({ status: 141, stdout: "word\n", stderr: "" });
  expect(shell("repeat 3 word | true")).toMatchObject({ status: 0, stderr: "WARNING: done\n" });
});

test("a full disk is an error", () => {
  const { status, stderr } = shell("repeat 3 word >/dev/full");
  expect(status).toBe(1);
  expect(stderr).toContain("ERROR: cannot write to standard output: No space left on device\n");
});
