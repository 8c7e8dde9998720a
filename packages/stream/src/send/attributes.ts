import { Mode, modeType, type Xattr } from "@btrfs-toolbox/core";
import type { StreamWriter } from "../codec/writer.ts";
import type { Version } from "./snapshot.ts";

const nameOf = ({ name }: Xattr): string => name.toString("latin1");
const isCapability = (xattr: Xattr): boolean => nameOf(xattr) === "security.capability";

/** Before a file's data, which its compression property bears on. A capability waits for `sendAttributes`. */
export function sendXattrs(writer: StreamWriter, path: Buffer, has: readonly Xattr[], had: readonly Xattr[]): void {
  if (has.length + had.length === 0) return;
  const wanted = new Set(has.map(nameOf));
  const present = new Map(had.map((xattr) => [nameOf(xattr), xattr.value]));
  for (const xattr of had) if (!wanted.has(nameOf(xattr))) writer.write({ op: "remove_xattr", path, name: xattr.name });
  for (const xattr of has) {
    if (isCapability(xattr) || present.get(nameOf(xattr))?.equals(xattr.value)) continue;
    writer.write({ op: "set_xattr", path, name: xattr.name, value: xattr.value });
  }
}

/** After the data. A new owner costs a file its set-id bits and its capability, and new data the latter. */
export function sendAttributes(writer: StreamWriter, path: Buffer, current: Version, old: Version | undefined): void {
  const { uid, gid, mode, atime, mtime, ctime } = current.item;
  const hasNewOwner = uid !== old?.item.uid || gid !== old.item.gid;
  if (hasNewOwner) writer.write({ op: "chown", path, uid: BigInt(uid), gid: BigInt(gid) });
  if ((hasNewOwner || mode !== old.item.mode) && modeType(mode) !== Mode.SYMLINK) {
    writer.write({ op: "chmod", path, mode: BigInt(mode & 0o7777) });
  }
  const capability = current.xattrs.find(isCapability);
  if (capability) writer.write({ op: "set_xattr", path, name: capability.name, value: capability.value });
  writer.write({ op: "utimes", path, atime, mtime, ctime });
}
