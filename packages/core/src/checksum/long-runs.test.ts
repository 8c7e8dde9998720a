import { expect, test } from "vitest";
import { loadChecksum } from "./checksum.ts";

test.each([4096, 65536])(
  "a run of %i-byte sectors is vouched for only while each is good and in its place",
  async (size) => {
    const checksum = await loadChecksum(0);
    const data = Buffer.alloc(70 * size, "a pattern of seventy-one bytes, so that no two sectors hold the same...");
    const sums = checksum.ofSectors(data, size);
    expect(checksum.vouchesFor(data, sums, size)).toBe(true);
    const rotated = Buffer.concat([data.subarray(size), data.subarray(0, size)]);
    expect(checksum.vouchesFor(rotated, sums, size)).toBe(false);
    data[33 * size + 5] ^= 1;
    expect(checksum.vouchesFor(data, sums, size)).toBe(false);
  },
);
