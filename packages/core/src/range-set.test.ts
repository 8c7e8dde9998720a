import fc from "fast-check";
import { expect, test } from "vitest";
import { RangeSet } from "./range-set.ts";

test("behaves as a set of numbers", () => {
  const step = fc.tuple(fc.boolean(), fc.nat(40), fc.integer({ min: 1, max: 8 }));
  const property = fc.property(fc.array(step, { maxLength: 30 }), (steps) => {
    const set = new RangeSet();
    const model = Array(50).fill(false);
    for (const [adds, start, length] of steps) {
      const part = model.slice(start, start + length);
      expect(set.covers(start, start + length)).toBe(part.every(Boolean));
      expect(set.overlaps(start, start + length)).toBe(part.some(Boolean));
      set[adds ? "add" : "remove"](start, start + length);
      model.fill(adds, start, start + length);
      const runs = [...model.map(Number).join("").matchAll(/1+/g)].map((run) => [run.index, run.index + run[0].length]);
      expect([...set]).toEqual(runs);
      expect(set.total).toBe(model.filter(Boolean).length);
      expect(set.firstFit(length)).toEqual(runs.find(([from, to]) => to - from >= length));
    }
  });
  fc.assert(property, { seed: 1 });
});
