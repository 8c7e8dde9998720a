// What `receive --dump` shows of each operation.
import { formatTime } from "@btrfs-toolbox/command";
import type { Timestamp } from "@btrfs-toolbox/core";
import type { Operation } from "./codec/format.ts";

type Shown = Exclude<Operation, { op: "end" }>;
type Value = string | number | bigint | Buffer;
/** By JSON key. */
export type DumpRecord = { readonly op: Shown["op"]; readonly path: Buffer } & Readonly<Record<string, Value>>;

const shownTimes = new Map<bigint, string>();

/** The files of a tree share few distinct seconds, and formatting one is slow. */
function time({ seconds }: Timestamp): string {
  if (shownTimes.size > 1024) shownTimes.clear();
  const shown = shownTimes.get(seconds) ?? formatTime(seconds, "%FT%T%z");
  shownTimes.set(seconds, shown);
  return shown;
}

function details(one: Shown, locate: (path: Buffer) => Buffer): Record<string, Value> {
  switch (one.op) {
    case "subvol":
      return { uuid: one.uuid, ctransid: one.ctransid };
    case "snapshot":
      return {
        uuid: one.uuid,
        ctransid: one.ctransid,
        parent_uuid: one.parentUuid,
        parent_ctransid: one.parentCtransid,
      };
    case "mknod":
      return { mode: one.mode, dev: one.device };
    case "symlink":
      return { dest: one.target };
    case "rename":
      return { dest: locate(one.to) };
    case "link":
      return { dest: one.existing };
    case "set_xattr":
      return { name: one.name, value: one.value, length: one.value.length };
    case "remove_xattr":
      return { name: one.name };
    case "write":
      return { offset: one.offset, length: one.data.length };
    case "clone":
      return {
        offset: one.offset,
        length: one.length,
        from: locate(one.from),
        clone_uuid: one.uuid,
        clone_ctransid: one.ctransid,
        clone_offset: one.fromOffset,
      };
    case "truncate":
      return { size: one.size };
    case "chmod":
      return { mode: one.mode };
    case "chown":
      return { gid: one.gid, uid: one.uid };
    case "utimes":
      return { atime: time(one.atime), mtime: time(one.mtime), ctime: time(one.ctime) };
    case "update_extent":
      return { offset: one.offset, length: one.length };
    case "fallocate":
      return { mode: one.mode, offset: one.offset, length: one.length };
    case "fileattr":
      return { fileattr: one.flags };
    case "encoded_write":
      return {
        offset: one.offset,
        length: one.data.length,
        unencoded_file_len: one.length,
        unencoded_len: one.decodedLength,
        unencoded_offset: one.decodedOffset,
        compression: one.compression,
        encryption: one.encryption,
      };
    default:
      return {};
  }
}

const SLASH = Buffer.from("/");

/** Gives a function that is called with the operations in order, since paths are shown below their subvolume. */
export function dumpRecorder(): (operation: Shown) => DumpRecord {
  let subvolume = Buffer.from(".");
  const locate = (path: Buffer): Buffer => Buffer.concat([subvolume, SLASH, path]);
  return (operation) => {
    const { op, path } = operation;
    const isStart = op === "subvol" || op === "snapshot";
    if (isStart) subvolume = Buffer.concat([Buffer.from("./"), path]);
    return { op, path: isStart ? subvolume : locate(path), ...details(operation, locate) };
  };
}

const ESCAPES = new Map([..."\x07\b\x1b\f\n\r\t\v \\"].map((byte, index) => [byte, "abefnrtv \\"[index]]));

/** Unlike `showName`, it keeps to ASCII and escapes spaces: scripts split these lines on them. */
function escapeBytes(bytes: Buffer): string {
  return bytes
    .toString("latin1")
    .replace(/[^!-[\]-~]/g, (byte) => `\\${ESCAPES.get(byte) ?? byte.charCodeAt(0).toString(8).padStart(3, "0")}`);
}

const LABELS: Readonly<Record<string, string>> = {
  ctransid: "transid=",
  parent_ctransid: "parent_transid=",
  length: "len=",
  value: "",
};
const JSON_ONLY = ["op", "path", "clone_uuid", "clone_ctransid"];

function showValue(op: string, key: string, value: Value): string {
  if (typeof value === "object") return escapeBytes(value);
  if (key === "dev" || key === "fileattr") return `0x${value.toString(16)}`;
  return key === "mode" && op !== "fallocate" ? value.toString(8) : String(value);
}

export function dumpLine(record: DumpRecord): string {
  const start = record.op.padEnd(16) + escapeBytes(record.path);
  let fields = "";
  for (const key in record) {
    if (JSON_ONLY.includes(key)) continue;
    fields += ` ${LABELS[key] ?? `${key}=`}${showValue(record.op, key, record[key] as Value)}`;
  }
  return fields === "" ? start : start.padEnd(47) + fields;
}
