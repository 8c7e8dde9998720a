// The extended attributes that mean something to the filesystem.
import { struct, u16, u32 } from "./struct.ts";

export const ACCESS_ACL = "system.posix_acl_access";
export const DEFAULT_ACL = "system.posix_acl_default";
export const COMPRESSION_XATTR = "btrfs.compression";

/** The value of an ACL. Its entries follow. */
export const AclHeader = struct({ version: u32 });
export const AclEntry = struct({ tag: u16, permissions: u16, id: u32 });
