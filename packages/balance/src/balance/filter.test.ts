import { BalanceArgs, BtrfsError, Profiles } from "@btrfs-toolbox/core";
import fc from "fast-check";
import { expect, test } from "vitest";
import { decodeFilter, dumpFilter, encodeFilter } from "./arguments.ts";
import { formatBalanceFilter, parseBalanceFilter } from "./filter.ts";

const SEEDED = { seed: 5, numRuns: 300 };
const profile = fc.constantFrom(...Object.keys(Profiles));
const rangeOf = (end) =>
  fc
    .uniqueArray(end, { minLength: 2, maxLength: 2 })
    .map((ends) => ends.sort((a, b) => (a < b ? -1 : 1)))
    .chain(([min, max]) => fc.constantFrom({ min }, { max }, { min, max }));
const percent = fc.integer({ min: 0, max: 100 });
const count = fc.integer({ min: 0, max: 2 ** 32 - 1 });
const bytes = rangeOf(fc.bigInt({ min: 0n, max: 2n ** 64n - 2n }));
const filters = fc
  .record(
    {
      profiles: fc.uniqueArray(profile, { minLength: 1 }),
      usage: fc.oneof(percent, rangeOf(percent)),
      devid: fc.bigInt({ min: 1n, max: 2n ** 64n - 1n }),
      drange: bytes,
      vrange: bytes,
      limit: fc.oneof(count, rangeOf(count)),
      stripes: rangeOf(count),
      convert: profile,
      soft: fc.constant(true),
    },
    { requiredKeys: [] },
  )
  .filter(({ soft, convert, drange, devid }) => (!soft || convert) && (!drange || devid));

test("a filter reads back from its text, in any letter case", () => {
  fc.assert(
    fc.property(filters, (filter) => {
      const text = formatBalanceFilter(filter);
      expect(parseBalanceFilter(text)).toEqual(filter);
      expect(parseBalanceFilter(text.toUpperCase())).toEqual(filter);
    }),
    SEEDED,
  );
});

test("a filter keeps its meaning through the kernel's structure", () => {
  fc.assert(
    fc.property(filters, (filter) => {
      const encoded = BalanceArgs.encode(encodeFilter(filter));
      expect(BalanceArgs.encode(encodeFilter(decodeFilter(BalanceArgs.read(encoded))))).toEqual(encoded);
    }),
    SEEDED,
  );
});

test("any text is a filter, or a one-line error", () => {
  const pieces = fc.constantFrom(
    ..."usage limit vrange profiles soft constructor = , .. | 0 7 101 -1 1G raid1 \n é".split(" "),
  );
  fc.assert(
    fc.property(fc.array(pieces, { maxLength: 8 }), (words) => {
      try {
        parseBalanceFilter(words.join(""));
      } catch (error) {
        expect(error).toBeInstanceOf(BtrfsError);
        expect(error.message).not.toContain("\n");
      }
    }),
    { ...SEEDED, numRuns: 2000 },
  );
});

test("single values, sizes and repeats", () => {
  expect(parseBalanceFilter("vrange=1M,stripes=2,usage=5,usage=..9,profiles=dup,profiles=raid1,")).toEqual({
    vrange: { min: 1048576n, max: 1048577n },
    stripes: { min: 2, max: 2 },
    usage: { max: 9 },
    profiles: ["dup", "raid1"],
  });
});

test.each([
  ["limit=1,usage=101", "invalid usage argument: 101"],
  ["usage=10..x", "'x' is not a whole number"],
  ["usage=50..10", "ends before it starts"],
  ["usage=..", "at least one end"],
  ["vrange=5..5", "empty"],
  ["profiles=raid1|raid7", "'raid7' is none of"],
  ["convert=raid1|dup", "invalid convert argument"],
  ["devid=0", "count from 1"],
  ["usage", "requires an argument"],
  ["useage=1", "unrecognized balance option: 'useage'"],
  ["soft", "only when converting"],
  ["drange=0..1G", "must be used with devid"],
])("%s is refused", (text, message) => {
  expect(() => parseBalanceFilter(text)).toThrow(message);
});

test("the dump has the kernel's flags, and each value once", () => {
  expect(dumpFilter(parseBalanceFilter("usage=10..50,limit=1..3,devid=1,profiles=raid1|single"))).toBe(
    "(flags 0x445): balancing, profiles=281474976710672, usage=10..50, devid=1, limit=1..3",
  );
  expect(dumpFilter(parseBalanceFilter("convert=raid1,soft"))).toBe("(flags 0x300): converting, target=16, soft is on");
});
