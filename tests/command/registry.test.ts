import { readdirSync, readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { loadProgram, PROGRAM_NAMES } from "../../packages/btrfs/src/tree.ts";
import { scratchDirectory } from "../support/cleanup.ts";
import { mustInProcess } from "../support/in-process.ts";
import { LAUNCHER, mustRun, PROJECT } from "../support/run.ts";

async function commandsBelow(node) {
  if (node.kind === "command") return [node];
  const loaders = [...node.members.map((member) => member.load), node.fallback ?? []].flat();
  return (await Promise.all(loaders.map(async (load) => commandsBelow(await load())))).flat();
}

test.each(PROGRAM_NAMES)("every command of %s loads, and uses no name twice", async (program) => {
  for (const { name, options, operands } of await commandsBelow(await loadProgram(program))) {
    const spellings = Object.values(options).flatMap(({ switches }) => switches.flatMap(({ names }) => names));
    expect(spellings, name).toEqual([...new Set(spellings)]);
    expect(
      Object.keys(operands).filter((key) => key in options),
      name,
    ).toEqual([]);
  }
});

test("the registry, bin/ and package.json list the same programs", async () => {
  const names = PROGRAM_NAMES.toSorted();
  expect(readdirSync(join(PROJECT, "bin")).sort()).toEqual([...names, "package.json"].sort());
  const { bin } = JSON.parse(readFileSync(join(PROJECT, "package.json"), "utf8"));
  // npm leaves links out of a tarball, so every name has to lead to the launcher itself.
  expect(bin).toEqual(Object.fromEntries(names.map((name) => [name, "bin/btrfs"])));
  expect((await mustInProcess(["help", "--box"])).match(/(?<=^- ).*/gm) ?? []).toEqual(
    names.filter((name) => name !== "btrfs"),
  );
});

test("the launcher acts as the first name that it knows on a chain of links", () => {
  const directory = scratchDirectory();
  for (const program of new Set(["btrfs", PROGRAM_NAMES.at(-1)])) {
    symlinkSync(LAUNCHER, join(directory, program));
    symlinkSync(program, join(directory, `my-${program}`));
    const lead = program === "btrfs" ? "" : `${program}, part of `;
    expect(mustRun(join(directory, `my-${program}`), ["--version"])).toMatch(
      new RegExp(`^${lead}btrfs-progs v6.19 compatible \\(btrfs-toolbox [\\d.]+\\)\n.*\\+LZO \\+ZSTD`),
    );
  }
});

test("help explains a command, or all of them", async () => {
  const own = await mustInProcess(["help", "--help"]);
  expect(await mustInProcess(["help", "--full", "help"])).toBe(own);
  expect(await mustInProcess(["help", "--full"])).toContain(own);
});
