import fc from "fast-check";
import { expect, test } from "vitest";
import { noise } from "../../../../tests/support/random.ts";
import { memoryDevice } from "../device/index.ts";
import { damaged } from "../errors.ts";
import { BlockGroupFlag, dataStripeCount, NIL_UUID, Profiles, STRIPE_LENGTH } from "../format/index.ts";
import { cellOf, locateCell, locateCopies, makeChunk } from "./chunk.ts";
import { Volume } from "./volume.ts";

const START = 5 * 2 ** 40;
const ROWS = 4;
const STRIPES = { single: 1, dup: 2, raid0: 3, raid1: 2, raid1c3: 3, raid1c4: 4, raid10: 4, raid5: 4, raid6: 5 };

function volumeOf(name) {
  const profile = Profiles[name];
  const volume = new Volume();
  const stripes = Array.from({ length: STRIPES[name] }, (_, index) => {
    volume.devices.set(BigInt(index + 1), memoryDevice(ROWS * STRIPE_LENGTH));
    return { devid: BigInt(index + 1), offset: 0, devUuid: NIL_UUID };
  });
  const length = ROWS * STRIPE_LENGTH * dataStripeCount(profile, stripes.length);
  const type = BlockGroupFlag.DATA | profile.flag;
  const chunk = makeChunk({ start: START, length, type, stripes, stripeLength: STRIPE_LENGTH, subStripes: 2 });
  volume.setChunk(chunk);
  return { volume, chunk };
}

test.each([
  ["raid0", 4, ["2@1"]],
  ["raid1", 3, ["1@3", "2@3"]],
  ["raid10", 3, ["3@1", "4@1"]],
  ["raid5", 5, ["4@1"]],
  ["raid5", 11, ["2@3"]],
  ["raid6", 7, ["4@2"]],
])("in %s, stripe unit %i lies on device@row %j", (name, unit, places) => {
  const found = locateCopies(volumeOf(name).chunk, START + unit * STRIPE_LENGTH + 7);
  expect(found.map(({ devid, physical }) => `${devid}@${(physical - 7) / STRIPE_LENGTH}`)).toEqual(places);
});

test.each(Object.keys(STRIPES))("%s reads back any writes, with as many devices lost as it bears", (name) => {
  const writes = fc.array(fc.tuple(fc.nat(), fc.integer({ min: 1, max: 200_000 })), { minLength: 1, maxLength: 4 });
  const property = fc.property(writes, fc.array(fc.nat(), { minLength: 3, maxLength: 3 }), (ranges, picks) => {
    const { volume, chunk } = volumeOf(name);
    const model = Buffer.alloc(chunk.length);
    for (const [pick, length] of ranges) {
      const at = pick % chunk.length;
      const data = noise(Math.min(length, chunk.length - at), pick);
      volume.write(data, START + at);
      data.copy(model, at);
    }
    for (const pick of picks.slice(0, chunk.profile.tolerates))
      volume.devices.delete(BigInt(1 + (pick % STRIPES[name])));
    const read = Buffer.alloc(chunk.length, 1);
    volume.read(read, START);
    expect(read.equals(model)).toBe(true);
  });
  fc.assert(property, { seed: 1, numRuns: 15 });
});

test.each([
  ["raid5", []],
  ...[0, 2, 3, 4].flatMap((column) => ["wrong", "missing"].map((how) => ["raid6", [[column, how]]])),
])("%s rebuilds a wrong column, also beside %j", (name, others) => {
  const { volume, chunk } = volumeOf(name);
  const data = noise(chunk.length, name);
  volume.write(data, START);
  const at = (chunk.dataStripes + 1) * STRIPE_LENGTH + 4096;
  const cell = cellOf(chunk, START + at);
  for (const [column, how] of [[cell.column, "wrong"], ...others]) {
    const location = locateCell(chunk, { ...cell, column });
    if (how === "wrong") volume.writeAt(noise(4096, column), location);
    else volume.devices.delete(location.devid);
  }
  const sector = Buffer.alloc(4096);
  const readVerified = () =>
    volume.readVerified(sector, START + at, () => {
      if (!sector.equals(data.subarray(at, at + 4096))) throw damaged("wrong");
    });
  expect(readVerified).not.toThrow();
  for (const column of [0, 2]) volume.writeAt(noise(4096, "more"), locateCell(chunk, { ...cell, column }));
  expect(readVerified).toThrow("wrong");
});

test("an address outside every chunk, an overlap and an impossible geometry are damage", () => {
  const { volume, chunk } = volumeOf("raid10");
  expect(() => volume.read(Buffer.alloc(2), START + chunk.length - 1)).toThrow("no chunk holds");
  expect(() => volume.setChunk({ ...chunk, start: START - 1 })).toThrow("overlap");
  expect(() => makeChunk({ ...chunk, stripes: chunk.stripes.slice(1) })).toThrow("has 3 stripes");
});
