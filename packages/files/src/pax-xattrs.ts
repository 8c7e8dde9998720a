// Extended attributes and ACLs, as the pax records in which GNU tar keeps them.

import { ACCESS_ACL, AclEntry, AclHeader, DEFAULT_ACL, damaged, type Xattr } from "@btrfs-toolbox/core";
import { asText, type PaxRecord } from "./pax.ts";

const ACL_TAGS: Readonly<Record<number, string>> = {
  1: "user:",
  2: "user:#",
  4: "group:",
  8: "group:#",
  16: "mask:",
  32: "other:",
};
const ACL_KEYS = new Map([
  [ACCESS_ACL, "SCHILY.acl.access"],
  [DEFAULT_ACL, "SCHILY.acl.default"],
]);

function aclText(value: Buffer): string {
  const entries: string[] = [];
  for (let at = AclHeader.size; at < value.length; at += AclEntry.size) {
    const { tag, permissions, id } = AclEntry.read(value, at);
    const who = ACL_TAGS[tag]?.replace("#", String(id));
    if (who === undefined) throw damaged(`an ACL has the unknown tag ${tag}`);
    entries.push(`${who}:${[..."rwx"].map((letter, index) => (permissions & (4 >> index) ? letter : "-")).join("")}`);
  }
  return entries.join(",");
}

export function xattrRecord({ name, value }: Xattr): PaxRecord {
  const aclKey = ACL_KEYS.get(asText(name));
  if (aclKey) return [aclKey, aclText(value)];
  return [`SCHILY.xattr.${asText(name).replaceAll("%", "%25").replaceAll("=", "%3D")}`, value];
}
