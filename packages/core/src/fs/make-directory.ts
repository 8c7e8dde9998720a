import { showName } from "../escape.ts";
import { ACCESS_ACL, AclEntry, AclHeader, COMPRESSION_XATTR, DEFAULT_ACL, Mode } from "../format/index.ts";
import { attempt, SystemError } from "../system-error.ts";
import type { Transaction } from "../transaction/index.ts";
import type { Xattr } from "./file-source.ts";
import { type InodeId, readInode, readXattrs, TOP_DIRECTORY } from "./inode.ts";
import { createInode, inheritedFlags, setXattr } from "./inode-writer.ts";
import { link, type Place, requireVacant } from "./link-writer.ts";
import { joinPath, splitPath } from "./path.ts";
import { findPath, isDirectory, resolvePlace } from "./place.ts";

export interface Owner {
  readonly uid: number;
  readonly gid: number;
}

const SET_GROUP_ID = 0o2000;
const INHERITED_XATTRS = [DEFAULT_ACL, COMPRESSION_XATTR];
const AclTag = { OWNER: 0x01, GROUP: 0x04, MASK: 0x10, OTHER: 0x20 } as const;

/** The permission bits that an ACL stands for. */
function aclPermissions(acl: Buffer): number {
  const byTag = new Map<number, number>();
  for (let at = AclHeader.size; at + AclEntry.size <= acl.length; at += AclEntry.size) {
    byTag.set(AclEntry.get.tag(acl, at), AclEntry.get.permissions(acl, at) & 7);
  }
  const group = byTag.get(AclTag.MASK) ?? byTag.get(AclTag.GROUP) ?? 0;
  return ((byTag.get(AclTag.OWNER) ?? 0) << 6) | (group << 3) | (byTag.get(AclTag.OTHER) ?? 0);
}

/** It inherits what the kernel passes on, and by default the owner too: an image's users are not this machine's. */
function makeDirectory(transaction: Transaction, place: Place, owner?: Owner): InodeId {
  const { filesystem } = transaction;
  requireVacant(transaction, place);
  const parent = readInode(filesystem, place.directory);
  const xattrs: Xattr[] = readXattrs(filesystem, place.directory)
    .filter(({ name }) => INHERITED_XATTRS.includes(name.toString()))
    .map(({ name, value }) => ({ name: Buffer.from(name), value: Buffer.from(value) }));
  const acl = xattrs.find(({ name }) => name.toString() === DEFAULT_ACL)?.value;
  // Three entries say no more than the mode does.
  if (acl && acl.length > AclHeader.size + 3 * AclEntry.size)
    xattrs.push({ name: Buffer.from(ACCESS_ACL), value: acl });
  const mode = Mode.DIR | (parent.mode & SET_GROUP_ID) | (acl ? aclPermissions(acl) : 0o755);
  const { uid, gid } = owner ?? parent;
  const id = createInode(transaction, place.directory.tree, {
    mode,
    uid,
    gid,
    flags: inheritedFlags(parent.flags, mode),
  });
  link(transaction, id, place);
  for (const xattr of xattrs) setXattr(transaction, id, xattr);
  return id;
}

/** As `mkdir`, or with `parents` as `mkdir -p`. */
export function makeDirectories(
  transaction: Transaction,
  path: Buffer,
  options: { parents?: boolean; owner?: Owner } = {},
): InodeId {
  const { filesystem } = transaction;
  const make = (at: Buffer): InodeId => makeDirectory(transaction, resolvePlace(filesystem, at), options.owner);
  return attempt(`cannot create the directory '${showName(path)}'`, () => {
    if (!options.parents && findPath(filesystem, path, { follow: false })) throw new SystemError("EEXIST", "");
    if (!options.parents) return make(path);
    let directory = TOP_DIRECTORY;
    let sofar: Buffer = Buffer.from("/");
    for (const name of splitPath(path)) {
      sofar = joinPath(sofar, name);
      directory = findPath(filesystem, sofar) ?? make(sofar);
    }
    if (!isDirectory(filesystem, directory)) throw new SystemError("EEXIST", "");
    return directory;
  });
}
