import { expect, test } from "vitest";
import { commandChecksum } from "./format.ts";
import { readStream } from "./reader.ts";
import { StreamWriter } from "./writer.ts";

const path = Buffer.from("a \xff", "latin1");
const time = { seconds: -5n, nanoseconds: 7 };
const OPERATIONS = [
  { op: "subvol", path, uuid: "01234567-89ab-cdef-0123-456789abcdef", ctransid: 2n ** 64n - 1n },
  { op: "write", path, offset: 2n ** 60n + 1n, data: Buffer.from("some bytes") },
  { op: "set_xattr", path: Buffer.alloc(0), name: path, value: Buffer.alloc(0) },
  { op: "utimes", path, atime: time, mtime: time, ctime: time },
  { op: "end" },
];

function encode(operations, version) {
  const parts = [];
  const writer = new StreamWriter((bytes) => parts.push(Buffer.from(bytes)), version);
  writer.writeHeader();
  for (const operation of operations) writer.write(operation);
  writer.flush();
  return Buffer.concat(parts);
}

function sourceOf(bytes, step = bytes.length) {
  const source = (into) => {
    const count = bytes.copy(into, 0, source.taken, Math.min(bytes.length, source.taken + step));
    source.taken += count;
    return count;
  };
  source.taken = 0;
  return source;
}

const copied = (operation) =>
  Object.fromEntries(
    Object.entries(operation).map(([key, one]) => [key, Buffer.isBuffer(one) ? Buffer.from(one) : one]),
  );
const decode = (source, options) => Array.from(readStream(source, options), copied);

test("streams of both versions follow each other, however the bytes arrive", () => {
  const bytes = Buffer.concat([encode(OPERATIONS, 1), encode(OPERATIONS, 2)]);
  for (const step of [1, 7, bytes.length])
    expect(decode(sourceOf(bytes, step))).toEqual([...OPERATIONS, ...OPERATIONS]);
});

test("a stream longer than the buffers arrives whole", () => {
  const writes = Array.from({ length: 20 }, (_, index) => Buffer.alloc(131_072, index));
  const bytes = encode([...writes.map((data) => ({ op: "write", path, offset: 0n, data })), { op: "end" }], 2);
  const read = decode(sourceOf(bytes, 300_001)).flatMap(({ data }) => data ?? []);
  expect(Buffer.concat(read).equals(Buffer.concat(writes))).toBe(true);
});

test("stopping at the end takes no byte past it", () => {
  const one = encode(OPERATIONS, 1);
  const source = sourceOf(Buffer.concat([one, one]));
  expect(decode(source, { stopAtEnd: true })).toEqual(OPERATIONS);
  expect(source.taken).toBe(one.length);
});

test("a stream that is cut anywhere says where", () => {
  const bytes = encode(OPERATIONS, 2);
  expect(() => decode(sourceOf(Buffer.alloc(0)))).toThrow("empty stream");
  for (let length = 1; length < bytes.length; length++) {
    expect(() => decode(sourceOf(bytes.subarray(0, length)))).toThrow(`at byte ${length}: unexpected EOF`);
  }
});

test("every flipped bit is noticed", () => {
  const bytes = encode(OPERATIONS, 2);
  for (let bit = 0; bit < 8 * bytes.length; bit++) {
    const flipped = Buffer.from(bytes);
    flipped[bit >> 3] ^= 1 << (bit & 7);
    expect(() => decode(sourceOf(flipped))).toThrow(/at byte \d+/);
  }
});

test.each([
  ["0f00ff00", "runs past the end"],
  ["0f", "runs past the end"],
  ["63000000", "attribute 99 is unknown"],
  ["0f000000", "truncate lacks attribute 4"],
  ["0f0000000400010000", "has 1 bytes, not 8"],
])("the attributes %s are refused under a good checksum", (hex, problem) => {
  const command = Buffer.from(`00000000110000000000${hex}`, "hex");
  command.writeUInt32LE(hex.length / 2);
  command.writeUInt32LE(commandChecksum(command, 0, command.length), 6);
  expect(() => decode(sourceOf(Buffer.concat([encode([], 1), command])))).toThrow(problem);
});
