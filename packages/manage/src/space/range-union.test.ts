import { RangeSet } from "@btrfs-toolbox/core";
import fc from "fast-check";
import { expect, test } from "vitest";
import { RangeUnion } from "./range-union.ts";

test("counts what a set of ranges holds, however often it has to merge and grow", () => {
  const range = fc
    .tuple(fc.nat(300_000), fc.integer({ min: 1, max: 100 }))
    .map(([start, length]) => [start, start + length]);
  const property = fc.property(fc.array(range, { maxLength: 5000, size: "max" }), (ranges) => {
    const union = new RangeUnion();
    for (const [start, end] of ranges) union.add(start, end);
    expect(union.total).toBe(new RangeSet(ranges).total);
  });
  fc.assert(property, { seed: 1, numRuns: 20 });
});
