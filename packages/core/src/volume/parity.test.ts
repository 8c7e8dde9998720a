import fc from "fast-check";
import { expect, test } from "vitest";
import { computeParity, rebuildColumn } from "./parity.ts";

const doubled = (byte) => (byte << 1) ^ (byte & 0x80 ? 0x11d : 0);
const rows = fc
  .integer({ min: 1, max: 13 })
  .chain((length) =>
    fc.array(fc.uint8Array({ minLength: length, maxLength: length }), { minLength: 1, maxLength: 10 }),
  );

test("P and Q are what their definitions give, byte by byte", () => {
  const property = fc.property(rows, (data) => {
    const [p, q] = computeParity(data, data[0].length, 2);
    expect(p).toEqual(data[0].map((_, at) => data.reduce((total, column) => total ^ column[at], 0)));
    expect(q).toEqual(data[0].map((_, at) => data.reduceRight((total, column) => doubled(total) ^ column[at], 0)));
  });
  fc.assert(property, { seed: 1 });
});

test("a column is rebuilt exactly when no more are lost than there is parity", () => {
  const property = fc.property(
    rows,
    fc.constantFrom(1, 2),
    fc.nat(),
    fc.array(fc.nat(), { maxLength: 2 }),
    (data, parity, pick, others) => {
      const row = [...data, ...computeParity(data, data[0].length, parity)];
      const target = pick % data.length;
      const lost = new Set([target, ...others.map((other) => other % row.length)]);
      const into = new Uint8Array(data[0].length);
      const left = row.map((column, index) => (lost.has(index) ? undefined : column));
      expect(rebuildColumn(into, left, data.length, target)).toBe(lost.size <= parity);
      if (lost.size <= parity) expect(into).toEqual(data[target]);
    },
  );
  fc.assert(property, { seed: 1, numRuns: 1000 });
});
