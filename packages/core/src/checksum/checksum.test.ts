import fc from "fast-check";
import { expect, test } from "vitest";
import { checksumKindNamed, loadChecksum } from "./checksum.ts";
import { crc32c, rawCrc32c } from "./crc32c.ts";
import { nameHash } from "./key-hash.ts";

// Each algorithm's published value, in the byte order in which btrfs stores it.
test.each([
  ["CRC32C", "123456789", "839206e3"],
  ["xxhash", "abc", "990977adf52cbc44"],
  ["sha256", "abc", "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"],
  ["blake2", "abc", "bddd813c634239723171ef3fee98579b94964e3bb1cb3e427262c8c068d52319"],
])("%s gives the known value, and a seal notices any changed bit", async (name, text, sum) => {
  const checksum = await loadChecksum(checksumKindNamed(name).type);
  expect(checksum.ofSectors(Buffer.from(text.repeat(2)), text.length).toString("hex")).toBe(sum.repeat(2));
  const block = Buffer.alloc(96, text);
  checksum.seal(block);
  for (let at = 0; at < block.length; at++) {
    block[at] ^= 1 << (at % 8);
    expect(checksum.isSealed(block)).toBe(at >= checksum.size && at < 32);
    block[at] ^= 1 << (at % 8);
  }
});

test("the raw CRC agrees with the usual one, on both sides of the switch to native code", () => {
  const property = fc.property(fc.uint8Array({ maxLength: 300, size: "max" }), fc.nat(300), (bytes, wish) => {
    const cut = Math.min(wish, bytes.length);
    expect(~rawCrc32c(rawCrc32c(~0, bytes, 0, cut), bytes, cut) >>> 0).toBe(crc32c(bytes));
  });
  fc.assert(property, { seed: 1 });
});

test("a name's hash is the one in every filesystem's root tree", () => {
  expect(nameHash(Buffer.from("default"))).toBe(2378154706);
});
