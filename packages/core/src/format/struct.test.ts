import fc from "fast-check";
import { expect, test } from "vitest";
import { BlockHeader, compareKeyBytes, compareKeys, DevItem, InodeItem, Key, RootItem, Superblock } from "./index.ts";
import { address, array, fixedBytes, i64, struct, u8, u16, u32, u64 } from "./struct.ts";

const Sample = struct({ a: u8, b: u16, c: u32, d: u64, e: i64, f: address, g: fixedBytes(3), h: array(u8, 2) });
const unsigned = (bits) => fc.bigInt(0n, 2n ** BigInt(bits) - 1n);

test("fields are packed and little-endian, as Node reads them", () => {
  const values = fc.record({
    a: fc.nat(255),
    b: fc.nat(65535),
    c: unsigned(32).map(Number),
    d: unsigned(64),
    e: fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n),
    f: fc.maxSafeNat(),
    g: fc.uint8Array({ minLength: 3, maxLength: 3 }).map((bytes) => Buffer.from(bytes)),
    h: fc.tuple(fc.nat(255), fc.nat(255)),
  });
  const property = fc.property(values, (value) => {
    const bytes = Sample.encode(value);
    expect([bytes[0], bytes.readUInt16LE(1), bytes.readUInt32LE(3)]).toEqual([value.a, value.b, value.c]);
    expect([bytes.readBigUInt64LE(7), bytes.readBigInt64LE(15)]).toEqual([value.d, value.e]);
    expect(bytes.readBigUInt64LE(23)).toBe(BigInt(value.f));
    const shifted = Buffer.concat([Buffer.alloc(5), bytes]);
    expect(Sample.read(shifted, 5)).toEqual({ ...value });
    expect(Sample.get.d(shifted, 5)).toBe(value.d);
  });
  fc.assert(property, { seed: 1 });
});

test("short bytes and an address past 2^53 are damage", () => {
  const damage = expect.objectContaining({ code: "damaged" });
  expect(() => Sample.read(Buffer.alloc(Sample.size), 1)).toThrow(damage);
  expect(() => address.read(Buffer.from("0000000000002000", "hex"), 0)).toThrow(damage);
});

test("layouts have the format's sizes", () => {
  expect([Key, DevItem, BlockHeader, InodeItem, RootItem, Superblock].map(({ size }) => size)).toEqual([
    17, 98, 101, 160, 439, 4096,
  ]);
});

test("keys compare in place as they do decoded", () => {
  const half = fc.oneof(unsigned(64), fc.constantFrom(0n, 1n, 2n ** 31n, 2n ** 32n, 2n ** 63n));
  const key = fc.record({ objectid: half, type: fc.constantFrom(0, 1, 255), offset: half });
  const property = fc.property(
    key,
    key,
    (a, b) => Math.sign(compareKeyBytes(Key.encode(a), 0, Key.encode(b), 0)) === Math.sign(compareKeys(a, b)),
  );
  fc.assert(property, { seed: 1, numRuns: 1000 });
});
