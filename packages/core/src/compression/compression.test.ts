import { deflateSync } from "node:zlib";
import fc from "fast-check";
import koffi from "koffi";
import { describe, expect, test } from "vitest";
import { describeWith } from "../../../../tests/support/needs.ts";
import { noise } from "../../../../tests/support/random.ts";
import { Compression, compress, decompress, parseCompression } from "./index.ts";
import { compressLzo1x } from "./lzo1x-compress.ts";
import { decompressLzo1x } from "./lzo1x-decompress.ts";
import { looksLikeNoise } from "./noise.ts";

/** Noise, and repeats of it at every kind of distance and length. */
const contents = fc
  .array(fc.tuple(fc.nat(255), fc.nat(11), fc.nat(16), fc.nat(), fc.nat(12)), { maxLength: 150, size: "max" })
  .map((steps) => {
    const data = Buffer.alloc(131072);
    let at = 0;
    for (const [seed, literalBits, distanceBits, random, lengthBits] of steps) {
      at += noise(1 + (random % 2 ** literalBits), seed).copy(data, at);
      const distance = Math.min(at, 2 ** distanceBits - ((random % 2 ** distanceBits) >> 1));
      for (const end = Math.min(data.length, at + (random % 2 ** lengthBits)); at < end; at++) {
        data[at] = data[at - distance];
      }
    }
    return data.subarray(0, at);
  });
const sectorSizes = fc.constantFrom(4096, 8192, 16384, 65536);
const text = Buffer.from("all work and no play ".repeat(500));
const isDamage = expect.objectContaining({ code: "damaged" });

describe.each(["zlib:1", "zlib:9", "lzo", "zstd:-15", "zstd", "zstd:15"])("%s", (name) => {
  const setting = parseCompression(name);

  test("gives back what went in, with or without padding", () => {
    const property = fc.property(contents, sectorSizes, (data, sectorSize) => {
      const packed = compress(setting, data, sectorSize);
      fc.pre(packed !== undefined);
      const padded = Buffer.concat([packed], Math.ceil(packed.length / sectorSize) * sectorSize);
      return [packed, padded].every((each) => decompress(setting.type, each, data.length, sectorSize).equals(data));
    });
    fc.assert(property, { seed: 1, numRuns: name === "lzo" ? 300 : 20 });
  });

  test("declines what does not shrink", () => {
    for (const length of [0, 1, 5, 4096, 131072]) expect(compress(setting, noise(length), 4096)).toBeUndefined();
  });

  test("pads and trims to the length asked for", () => {
    const packed = compress(setting, text, 4096);
    for (const length of [0, 10, 4097, 20000]) {
      expect(decompress(setting.type, packed, length, 4096).equals(Buffer.concat([text], length))).toBe(true);
    }
  });

  test("calls every truncation damage", () => {
    const packed = compress(setting, text, 4096);
    for (let length = 0; length < packed.length; length++) {
      expect(() => decompress(setting.type, packed.subarray(0, length), text.length, 4096)).toThrow(isDamage);
    }
  });

  test("altered input decodes or is damage, and leaves the codec sound", () => {
    const data = Buffer.concat([noise(100), text, noise(100), Buffer.alloc(5000)]);
    const packed = compress(setting, data, 4096);
    const changes = fc.array(fc.tuple(fc.nat(packed.length - 1), fc.nat(255)), { minLength: 1 });
    const property = fc.property(changes, (changes) => {
      const altered = Buffer.from(packed);
      for (const [at, byte] of changes) altered[at] = byte;
      try {
        return decompress(setting.type, altered, data.length, 4096).length === data.length;
      } catch (error) {
        return error.code === "damaged";
      }
    });
    fc.assert(property, { seed: 2, numRuns: 500 });
    expect(decompress(setting.type, packed, data.length, 4096).equals(data)).toBe(true);
  });
});

test("refuses sizes past one extent, and unknown methods", () => {
  expect(() => decompress(Compression.ZLIB, deflateSync(Buffer.alloc(2 ** 22)), 4096, 4096)).toThrow(/more than 128/);
  expect(() => decompress(Compression.ZLIB, deflateSync(text), 2 ** 40, 4096)).toThrow(isDamage);
  expect(() => decompress(4, text, 10, 4096)).toThrow(isDamage);
  expect(() => compress(parseCompression("zstd"), Buffer.alloc(131073), 4096)).toThrow(/one extent/);
});

test("decodes the short LZO matches that only thorough compressors write", () => {
  const run = noise(2100);
  const stream = Buffer.concat([
    Buffer.from([0, 0, 0, 0, 0, 0, 0, 0, 0, 2100 - 18 - 8 * 255]),
    run,
    Buffer.from([0b0000_01_01, 0, 0x41, 0b0000_00_00, 0, 0x11, 0, 0]),
  ]);
  const lengths = Buffer.from(new Uint32Array([stream.length + 8, stream.length]).buffer);
  const decoded = decompress(Compression.LZO, Buffer.concat([lengths, stream]), 2106, 4096);
  expect(decoded).toEqual(Buffer.concat([run, run.subarray(50, 53), Buffer.from("AAA")]));
});

test("reads settings in any letter case", () => {
  expect(["ZSTD:-5", "zstd:0", "Zlib", "zlib:9", "LZO", "no", "none"].map(parseCompression)).toEqual([
    { type: 3, level: -5 },
    { type: 3, level: 3 },
    { type: 1, level: 3 },
    { type: 1, level: 9 },
    { type: 2, level: 0 },
    { type: 0, level: 0 },
    { type: 0, level: 0 },
  ]);
  for (const bad of [
    "",
    "gzip",
    "zstd:",
    "zstd:16",
    "zstd:-16",
    "zlib:10",
    "zlib:-1",
    "lzo:1",
    "zstd:3x",
    "zstd:1:2",
  ]) {
    expect(() => parseCompression(bad)).toThrow(`invalid compression '${bad}'`);
  }
});

// The kernel's sectors are too small for far matches. Debian's btrfs-progs brings liblzo2, which judges those.
describeWith(["reference"], "LZO1X against liblzo2", () => {
  function callLzo(name, input) {
    const call = koffi.load("liblzo2.so.2").func(`int ${name}(void *, size_t, void *, void *, void *)`);
    const output = Buffer.alloc(80_000);
    const length = new BigUint64Array([BigInt(output.length)]);
    expect(call(input, input.length, output, length, Buffer.alloc(2 ** 20))).toBe(0);
    return output.subarray(0, Number(length[0]));
  }

  test("each reads what the other wrote", () => {
    const output = Buffer.alloc(80_000);
    const property = fc.property(contents, (whole) => {
      const data = whole.subarray(0, 65536);
      const theirs = callLzo("lzo1x_decompress_safe", output.subarray(0, compressLzo1x(data, output, 0)));
      const ours = output.subarray(0, decompressLzo1x(callLzo("lzo1x_999_compress", data), output));
      return theirs.equals(data) && ours.equals(data);
    });
    fc.assert(property, { seed: 3, numRuns: 60 });
  });
});

test("noise is passed over, but not what is partly text, or noise that repeats", () => {
  expect(looksLikeNoise(noise(131072))).toBe(true);
  for (const data of [Buffer.concat([noise(60_000), text, noise(60_000, 1)]), Buffer.alloc(131072, noise(12_345))])
    expect(compress(parseCompression("zstd"), data, 4096).length).toBeLessThan(data.length - 4096);
});
