// What ext and reiserfs store alike: inode flags, device numbers and ACLs.
import { ACCESS_ACL, DEFAULT_ACL, InodeFlag, Mode, modeType, type Xattr } from "@btrfs-toolbox/core";

export const MAX_LINK_TARGET = 4095;
export const MAX_XATTR_VALUE = 65536;

const FLAGS: readonly (readonly [number, bigint])[] = [
  [0x8, InodeFlag.SYNC],
  [0x10, InodeFlag.IMMUTABLE],
  [0x20, InodeFlag.APPEND],
  [0x40, InodeFlag.NODUMP],
  [0x80, InodeFlag.NOATIME],
  [0x10000, InodeFlag.DIRSYNC],
];

export function translateFlags(stored: number): bigint {
  let flags = 0n;
  for (const [bit, flag] of FLAGS) if (stored & bit) flags |= flag;
  return flags;
}

const FILE_TYPES = new Set<number>(Object.values(Mode));

export function hasFileType(mode: number): boolean {
  return FILE_TYPES.has(modeType(mode));
}

/** The 32-bit form, of which the older 16-bit one is the lower half. */
export function splitDeviceNumber(stored: number): { major: number; minor: number } {
  return { major: (stored >>> 8) & 0xfff, minor: (stored & 0xff) | ((stored >>> 12) & 0xfff00) };
}

const TAGS_WITH_ID = [0x02, 0x08];
const TAGS_WITHOUT_ID = [0x01, 0x04, 0x10, 0x20];

/** On disk an ACL is version 1, whose entries have an id only where they need one. In version 2 all have. */
function widenAcl(stored: Buffer): Buffer | undefined {
  if (stored.length < 4 || stored.length % 4 !== 0 || stored.readUInt32LE(0) !== 1) return undefined;
  const parts: Buffer[] = [Buffer.from([2, 0, 0, 0])];
  for (let at = 4; at < stored.length; ) {
    const tag = stored.readUInt16LE(at);
    const length = TAGS_WITH_ID.includes(tag) ? 8 : 4;
    if (at + length > stored.length || (length === 4 && !TAGS_WITHOUT_ID.includes(tag))) return undefined;
    parts.push(stored.subarray(at, at + length), Buffer.alloc(8 - length, 0xff));
    at += length;
  }
  return Buffer.concat(parts);
}

/** A stored attribute as `getxattr` gives it. */
export function translateXattr(name: Buffer, value: Buffer, damage: (what: string) => Error): Xattr {
  if (![ACCESS_ACL, DEFAULT_ACL].includes(name.toString("latin1"))) return { name, value };
  const acl = widenAcl(value);
  if (!acl) throw damage("has a malformed ACL");
  return { name, value: acl };
}
