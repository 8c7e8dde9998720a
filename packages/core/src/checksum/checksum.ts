import { BtrfsError } from "../errors.ts";
import { CHECKSUM_FIELD_SIZE, writeU32 } from "../format/index.ts";
import { crc32c, joinCrc32c } from "./crc32c.ts";

export interface ChecksumKind {
  /** As the superblock stores it. */
  readonly type: number;
  readonly name: string;
  readonly alias?: string;
  readonly size: number;
}

export const CHECKSUM_KINDS: readonly ChecksumKind[] = [
  { type: 0, name: "crc32c", size: 4 },
  { type: 1, name: "xxhash64", alias: "xxhash", size: 8 },
  { type: 2, name: "sha256", size: 32 },
  { type: 3, name: "blake2b", alias: "blake2", size: 32 },
];

/** Accepts any letter case. */
export function checksumKindNamed(text: string): ChecksumKind | undefined {
  return CHECKSUM_KINDS.find(({ name, alias }) => [name, alias].includes(text.toLowerCase()));
}

type Digest = (data: Uint8Array, into: Uint8Array, at: number) => void;

export class Checksum {
  readonly size: number;
  private readonly computed: Buffer;

  constructor(
    readonly kind: ChecksumKind,
    /** Writes the checksum of `data` at `at`. */
    readonly digest: Digest,
  ) {
    this.size = kind.size;
    this.computed = Buffer.alloc(kind.size);
  }

  matches(data: Uint8Array, stored: Uint8Array, at = 0): boolean {
    this.digest(data, this.computed, 0);
    for (let index = 0; index < this.size; index++) if (this.computed[index] !== stored[at + index]) return false;
    return true;
  }

  /** A quicker way to know that a long run of sectors is good. Where it says no, each has to be tried. */
  vouchesFor(data: Uint8Array, sums: Buffer, sectorSize: number): boolean {
    return (
      this.kind.name === "crc32c" && data.length >= 64 * sectorSize && crc32c(data) === joinCrc32c(sums, sectorSize)
    );
  }

  matchesAll(data: Uint8Array, sums: Buffer, sectorSize: number): boolean {
    return this.vouchesFor(data, sums, sectorSize) || this.ofSectors(data, sectorSize).equals(sums);
  }

  /** One checksum for each sector of `data`, end to end. */
  ofSectors(data: Uint8Array, sectorSize: number): Buffer {
    const sums = Buffer.allocUnsafe((data.length / sectorSize) * this.size);
    for (let from = 0, at = 0; from < data.length; from += sectorSize, at += this.size) {
      this.digest(data.subarray(from, from + sectorSize), sums, at);
    }
    return sums;
  }

  /** Fills in the checksum field of a tree block or superblock. */
  seal(block: Uint8Array): void {
    block.fill(0, 0, CHECKSUM_FIELD_SIZE);
    this.digest(block.subarray(CHECKSUM_FIELD_SIZE), block, 0);
  }

  isSealed(block: Uint8Array): boolean {
    return this.matches(block.subarray(CHECKSUM_FIELD_SIZE), block);
  }
}

async function loadDigest({ name }: ChecksumKind): Promise<Digest> {
  if (name === "crc32c") return (data, into, at) => writeU32(into, at, crc32c(data));
  if (name === "sha256") {
    const { hash } = await import("node:crypto");
    return (data, into, at) => into.set(hash("sha256", data, "buffer"), at);
  }
  const { createBLAKE2b, createXXHash64 } = await import("hash-wasm");
  const hasher = await (name === "blake2b" ? createBLAKE2b(256) : createXXHash64());
  return (data, into, at) => {
    const sum = hasher.init().update(data).digest("binary");
    // The library gives xxhash as a big-endian number.
    into.set(name === "xxhash64" ? sum.reverse() : sum, at);
  };
}

const loaded = new Map<number, Promise<Checksum>>();

/** Asynchronous only because WebAssembly may have to be compiled. Using the result is synchronous. */
export async function loadChecksum(type: number): Promise<Checksum> {
  const kind = CHECKSUM_KINDS[type];
  if (!kind) throw new BtrfsError("unsupported", `unknown checksum type ${type}`);
  const checksum = loaded.get(type) ?? loadDigest(kind).then((digest) => new Checksum(kind, digest));
  loaded.set(type, checksum);
  return checksum;
}

/** Writes with the checksum of `type`, and accepts a block that any kind seals. */
export async function loadTransitionalChecksum(type: number): Promise<Checksum> {
  const { kind, digest } = await loadChecksum(type);
  const all = await Promise.all(CHECKSUM_KINDS.map((other) => loadChecksum(other.type)));
  return Object.assign(new Checksum(kind, digest), {
    isSealed: (block: Uint8Array) => all.some((one) => one.isSealed(block)),
  });
}
