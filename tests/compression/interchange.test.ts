import { createCipheriv } from "node:crypto";
import { closeSync, openSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Compression, compress, decompress, parseCompression, struct, u32, u64 } from "@btrfs-toolbox/core";
import { addressOf, ioctl, ior, iow } from "@btrfs-toolbox/linux";
import { expect, test } from "vitest";
import { blankImage, mount, whileMounted } from "../support/kernel.ts";
import { describeWith } from "../support/needs.ts";
import { mustRun, REFERENCE, run } from "../support/run.ts";

const SECTOR = 4096;
const noise = createCipheriv("aes-128-ctr", Buffer.alloc(16), Buffer.alloc(16)).update(Buffer.alloc(2 ** 18));

/** Phrases that recur near and far, between stretches of noise. */
function sample(length, seed) {
  const data = Buffer.alloc(length);
  for (let at = 0, step = seed * 900; at < length; step += 3) {
    const [kind, phrase, size] = noise.subarray(step);
    const from = kind < 40 ? step * 7 : (phrase % 12) * 300;
    at += noise.copy(data, at, from % 200_000, (from % 200_000) + 1 + (size >> (kind & 3)));
  }
  return data;
}

const padded = (bytes) => Buffer.concat([bytes], Math.ceil(bytes.length / SECTOR) * SECTOR);

// The kernel's encoded reads and writes move an extent as it is stored.
const Vector = struct({ base: u64, length: u64 });
const Encoded = struct({
  vectors: u64,
  vectorCount: u64,
  offset: u64,
  flags: u64,
  length: u64,
  decodedLength: u64,
  decodedOffset: u64,
  compression: u32,
});
const ENCODED_SIZE = 128;
const ENCODED_TYPES = { zlib: 1, zstd: 2, lzo: 3 };

function encodedCall(path, mode, request, bytes, fields) {
  const vector = Vector.encode({ base: addressOf(bytes), length: BigInt(bytes.length) });
  const head = Encoded.encode({ vectors: addressOf(vector), vectorCount: 1n, ...fields });
  const argument = Buffer.concat([head, Buffer.alloc(ENCODED_SIZE - Encoded.size), vector]);
  const fd = openSync(path, mode);
  try {
    const count = ioctl(fd, request(0x94, 64, ENCODED_SIZE), argument, path);
    return { ...Encoded.read(argument), bytes: bytes.subarray(0, count), vector };
  } finally {
    closeSync(fd);
  }
}

function newImage() {
  const image = blankImage(256 * 2 ** 20);
  mustRun(REFERENCE.mkfs, ["-q", image]);
  return image;
}

describeWith(["kernel", "reference"], "with the kernel", () => {
  // With this many, some LZO segments end just short of a sector boundary.
  const samples = [1500, 9000, 70_001, ...Array(250).fill(131072)].map(sample);
  const samplesFor = (name) => (name === "lzo" ? samples : samples.slice(0, 6));

  test.each(["zlib", "lzo", "zstd"])("we read its %s extents, inline ones too", (name) => {
    const { path } = mount(newImage(), { options: [`compress-force=${name}`] });
    for (const [index, data] of samplesFor(name).entries()) writeFileSync(join(path, `${index}`), data);
    mustRun("sync", ["-f", path]);
    for (const [index, data] of samplesFor(name).entries()) {
      const extent = encodedCall(join(path, `${index}`), "r", ior, Buffer.alloc(131072), {});
      expect(extent.compression).toBe(ENCODED_TYPES[name]);
      const decoded = decompress(parseCompression(name).type, extent.bytes, Number(extent.decodedLength), SECTOR);
      expect(decoded.subarray(0, data.length).equals(data)).toBe(true);
    }
  });

  test.each(["zlib:1", "zlib:9", "lzo", "zstd:-15", "zstd:15"])("it reads our %s extents, inline ones too", (name) => {
    const image = newImage();
    const write = (path) => {
      for (const [index, data] of samplesFor(name).entries()) {
        const length = BigInt(data.length);
        const fields = { length, decodedLength: length, compression: ENCODED_TYPES[name.split(":")[0]] };
        encodedCall(join(path, `${index}`), "w", iow, compress(parseCompression(name), data, SECTOR), fields);
      }
    };
    whileMounted(image, write);
    const { path } = mount(image);
    for (const [index, data] of samplesFor(name).entries()) {
      expect(readFileSync(join(path, `${index}`)).equals(data)).toBe(true);
    }
  });
});

describeWith(["zstd"], "with the zstd tool", () => {
  const data = sample(131072, 1);
  const zstd = (args, input) => run("zstd", ["-c", ...args], { input }).bytes;

  test.each([-15, 1, 15])("it reads our level %i within a window of 128 KiB", (level) => {
    const frame = compress({ type: Compression.ZSTD, level }, data, SECTOR);
    expect(zstd(["-d", "--memory=128KiB"], frame).equals(data)).toBe(true);
  });

  test.each(["-19", "--no-check", "--stream-size=131072"])("we read its %s frames before padding", (option) => {
    for (const each of [data, noise.subarray(0, 131072), Buffer.alloc(131072, 1)]) {
      expect(decompress(Compression.ZSTD, padded(zstd([option], each)), each.length, SECTOR).equals(each)).toBe(true);
    }
  });

  test("a frame of more than an extent is damage", () => {
    const frame = zstd([], Buffer.alloc(2 ** 24));
    expect(() => decompress(Compression.ZSTD, frame, SECTOR, SECTOR)).toThrow("more than 128 KiB");
  });
});
