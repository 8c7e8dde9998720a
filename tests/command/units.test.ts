import fc from "fast-check";
import { expect, test } from "vitest";
import { command, longUnits } from "../../packages/command/src/index.ts";
import { runDefinition } from "../support/in-process.ts";
import { blankImage, mount } from "../support/kernel.ts";
import { describeWith } from "../support/needs.ts";
import { mustRun, REFERENCE } from "../support/run.ts";

const anySize = fc.integer({ min: 10, max: 62 }).chain((bits) => fc.bigInt(1n << BigInt(bits - 1), 1n << BigInt(bits)));
const sizes = [1n, 999n, 1023n, 1152n, 1408n, 2n ** 20n - 1n, ...fc.sample(anySize, { seed: 1, numRuns: 40 })];

const show = command({
  name: "show",
  summary: "Show the sizes",
  options: { units: longUnits },
  run: ({ units }, context) => context.write(sizes.map(units).join()),
});

describeWith(["kernel", "reference"], "sizes", () => {
  test("have the digits that btrfs-progs prints", async () => {
    const image = blankImage(2 ** 27);
    mustRun(REFERENCE.mkfs, ["-q", image]);
    const { path } = mount(image);
    const reference = (...args) => mustRun(REFERENCE.btrfs, [...args, path]);
    // The limit of a quota group is a size that can be chosen freely.
    reference("quota", "enable");
    for (const [index, size] of sizes.entries()) {
      reference("qgroup", "create", `1/${index}`);
      reference("qgroup", "limit", size, `1/${index}`);
    }
    for (const units of ["--iec", "--si", "--raw", "--kbytes", "--si --mbytes", "--gbytes --si", "--tbytes"]) {
      const limits = reference("qgroup", "show", "-r", ...units.split(" ")).match(/(?<=^1\/\d+ +\S+ +\S+ +)\S+/gm);
      expect((await runDefinition(show, units.split(" "))).stdout.split(","), units).toEqual(limits);
    }
  });
});
