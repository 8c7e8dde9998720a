// Values that several commands take.
import {
  type ChecksumKind,
  type CompressionSetting,
  checksumKindNamed,
  type Owner,
  parseCompression,
} from "@btrfs-toolbox/core";
import { custom, type ValueType } from "./values.ts";

export const checksumValue: ValueType<ChecksumKind> = custom(
  "TYPE",
  "crc32c, xxhash, sha256 or blake2",
  checksumKindNamed,
);

export const compressionValue: ValueType<CompressionSetting> = {
  placeholder: "ALGO[:LEVEL]",
  parse: (bytes) => parseCompression(bytes.toString()),
};

/** Numbers only: this machine's user names say nothing about an image's. */
export const ownerValue: ValueType<Owner> = custom("UID:GID", "two numbers, as in 0:0", (written) => {
  const [uid, gid] = /^\d+:\d+$/.test(written) ? written.split(":").map(Number) : [];
  return uid !== undefined && gid !== undefined && Math.max(uid, gid) < 2 ** 32 - 1 ? { uid, gid } : undefined;
});
