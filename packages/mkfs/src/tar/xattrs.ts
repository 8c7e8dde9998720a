// Extended attributes and ACLs, from the pax records in which GNU tar and bsdtar keep them.
import { readFileSync } from "node:fs";
import { AclEntry, AclHeader, BtrfsError, showName, type Xattr } from "@btrfs-toolbox/core";
import { ifAccessible } from "@btrfs-toolbox/linux";
import { Malformed } from "./header.ts";

const NO_ID = 0xffff_ffff;
/** The tag of a named user or group is twice that of the file's own. */
const TAGS: Readonly<Record<string, number>> = { u: 1, g: 4, m: 16, o: 32 };
const BASE_ENTRIES = 3;

const bytesOf = (text: string): Buffer => Buffer.from(text, "latin1");

/** GNU tar stores only the name of someone who has one, and that is looked up here, as it does on unpacking. */
function idOf(name: string, isUser: boolean): number {
  if (/^\d+$/.test(name)) return Number(name);
  const file = isUser ? "/etc/passwd" : "/etc/group";
  const lines = ifAccessible(() => readFileSync(file, "latin1"))?.split("\n");
  const id = lines?.find((line) => line.startsWith(`${name}:`))?.split(":")[2];
  if (id !== undefined) return Number(id);
  const remedy = "make the archive with --xattrs, which keeps the numbers";
  throw new BtrfsError("not-found", `an ACL names '${showName(bytesOf(name))}', who is not in ${file}; ${remedy}`);
}

interface Acl {
  readonly value: Buffer;
  readonly entries: readonly { tag: number; permissions: number }[];
}

/** Entries such as "user:alice:r-x", with the id as a fourth field where bsdtar wrote them. */
function parseAcl(text: string): Acl {
  const lines = text.split(/[,\n]/).map((line) => line.replace(/#.*/s, "").trim());
  const entries = lines.filter(Boolean).map((line) => {
    const [, kind = "", name = "", rights = "", id] =
      /^([ugmo])[a-z]*:(?:([^:]*):)?([rwx-]+)(?::(\d+))?$/.exec(line) ?? [];
    const tag = TAGS[kind];
    if (tag === undefined) throw new Malformed("an ACL that cannot be read");
    const permissions = [..."xwr"].reduce((bits, right, bit) => bits | (Number(rights.includes(right)) << bit), 0);
    return name ? { tag: 2 * tag, permissions, id: idOf(id ?? name, kind === "u") } : { tag, permissions, id: NO_ID };
  });
  entries.sort((a, b) => a.tag - b.tag || a.id - b.id);
  return { entries, value: AclHeader.encode({ version: 2 }, ...entries.map((entry) => AclEntry.encode(entry))) };
}

const unescaped = (name: string, escapes: RegExp): string =>
  name.replace(escapes, (_, code: string) => String.fromCharCode(Number.parseInt(code, 16)));

/** Also gives the mode, whose group bits are the ACL's mask on Linux, but the group's own rights in bsdtar's header. */
export function readXattrs(records: ReadonlyMap<string, string>, mode: number): { xattrs: Xattr[]; mode: number } {
  const values = new Map<string, Buffer>();
  const withPrefix = (prefix: string): [string, string][] =>
    [...records].flatMap(([key, value]) => (key.startsWith(prefix) ? [[key.slice(prefix.length), value]] : []));
  const encoded = withPrefix("LIBARCHIVE.xattr.");
  for (const [name, value] of encoded) values.set(unescaped(name, /%([\da-f]{2})/gi), Buffer.from(value, "base64"));
  // bsdtar writes each attribute in both forms, and escapes more in the names than GNU tar does.
  for (const [name, value] of encoded.length > 0 ? [] : withPrefix("SCHILY.xattr.")) {
    values.set(unescaped(name, /%(25|3D)/g), bytesOf(value));
  }
  const context = records.get("RHT.security.selinux");
  if (context && !values.has("security.selinux")) values.set("security.selinux", bytesOf(`${context}\0`));

  let mask: number | undefined;
  for (const kind of ["access", "default"]) {
    const [name, text] = [`system.posix_acl_${kind}`, records.get(`SCHILY.acl.${kind}`)];
    if (!text || values.has(name)) continue;
    const { entries, value } = parseAcl(text);
    if (kind === "access") mask = entries.find(({ tag }) => tag === TAGS.m)?.permissions;
    if (entries.length > (kind === "access" ? BASE_ENTRIES : 0)) values.set(name, value);
  }
  const xattrs = Array.from(values, ([name, value]) => ({ name: bytesOf(name), value }));
  if (xattrs.some(({ name }) => name.length === 0 || name.length > 255 || name.includes(0))) {
    throw new Malformed("an attribute with an impossible name");
  }
  return { xattrs, mode: mask === undefined ? mode : (mode & ~0o070) | (mask << 3) };
}
