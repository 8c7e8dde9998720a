// The headers of a pax archive: ustar's, and before it an extended one for whatever that cannot hold.
import { isUtf8 } from "node:buffer";
import { alignUp, type FileAttributes, type Timestamp } from "@btrfs-toolbox/core";

export const TAR_BLOCK = 512;

export type PaxRecord = readonly [key: string | Buffer, value: string | Buffer];

export interface Member {
  readonly path: Buffer;
  /** ustar's type flag. */
  readonly type: string;
  readonly attributes: FileAttributes;
  /** Of what follows the header. */
  readonly size: bigint;
  readonly link?: Buffer;
  readonly records: readonly PaxRecord[];
}

const NAME_SIZE = 100;
const PREFIX_SIZE = 155;
const FIELD_AT = {
  mode: 100,
  uid: 108,
  gid: 116,
  size: 124,
  mtime: 136,
  checksum: 148,
  type: 156,
  link: 157,
  magic: 257,
  major: 329,
  minor: 337,
  prefix: 345,
};
const SHORT_DIGITS = 7;
const LONG_DIGITS = 11;
const SLASH = 0x2f;

export const paddingAfter = (size: number): Buffer => Buffer.alloc(alignUp(size, TAR_BLOCK) - size);

const fits = (value: number | bigint, digits: number): boolean => value >= 0 && value < 8 ** digits;

/** ustar's prefix and name, if the path can be cut into them. */
function splitName(path: Buffer): [Buffer, Buffer] | undefined {
  if (path.length <= NAME_SIZE) return [Buffer.alloc(0), path];
  const cut = path.indexOf(SLASH, path.length - NAME_SIZE - 1);
  return cut > 0 && cut <= PREFIX_SIZE && cut < path.length - 1
    ? [path.subarray(0, cut), path.subarray(cut + 1)]
    : undefined;
}

function ustarHeader({ path, type, attributes, size, link }: Omit<Member, "records">): Buffer {
  const header = Buffer.alloc(TAR_BLOCK);
  const octal = (at: number, value: number | bigint, digits = SHORT_DIGITS): void =>
    void header.write((fits(value, digits) ? value : 0).toString(8).padStart(digits, "0"), at, "latin1");
  const [prefix, name = path] = splitName(path) ?? [];
  name.copy(header, 0, 0, NAME_SIZE);
  prefix?.copy(header, FIELD_AT.prefix);
  link?.copy(header, FIELD_AT.link, 0, NAME_SIZE);
  octal(FIELD_AT.mode, attributes.mode & 0o7777);
  octal(FIELD_AT.uid, attributes.uid);
  octal(FIELD_AT.gid, attributes.gid);
  octal(FIELD_AT.size, size, LONG_DIGITS);
  octal(FIELD_AT.mtime, attributes.mtime.seconds, LONG_DIGITS);
  octal(FIELD_AT.major, attributes.device?.major ?? 0);
  octal(FIELD_AT.minor, attributes.device?.minor ?? 0);
  header.write(type, FIELD_AT.type, "latin1");
  header.write("ustar\x0000", FIELD_AT.magic, "latin1");
  header.fill(" ", FIELD_AT.checksum, FIELD_AT.type);
  let checksum = 0;
  for (let at = 0; at < TAR_BLOCK; at++) checksum += header[at] as number;
  header.write(`${checksum.toString(8).padStart(6, "0")}\0`, FIELD_AT.checksum, "latin1");
  return header;
}

export const asText = (part: string | Buffer): string => (typeof part === "string" ? part : part.toString("latin1"));

/** As Latin-1 text. The length counts its own digits. */
function recordText([key, value]: PaxRecord): string {
  const body = ` ${asText(key)}=${asText(value)}\n`;
  return `${body.length + String(body.length + String(body.length).length).length}${body}`;
}

function timeText({ seconds, nanoseconds }: Timestamp): string {
  const total = seconds * 10n ** 9n + BigInt(nanoseconds);
  const digits = String(total < 0n ? -total : total).padStart(10, "0");
  return `${total < 0n ? "-" : ""}${digits.slice(0, -9)}${`.${digits.slice(-9)}`.replace(/\.?0*$/, "")}`;
}

const NAME_KEYS: readonly unknown[] = ["path", "linkpath", "GNU.sparse.name"];
const EXTENDED_NAME = Buffer.from("PaxHeader");

export function memberHeaders(member: Member): Buffer {
  const { path, attributes, size, link } = member;
  const records: PaxRecord[] = [
    ["mtime", timeText(attributes.mtime)],
    ["atime", timeText(attributes.atime)],
  ];
  if (!splitName(path)) records.push(["path", path]);
  if (link && link.length > NAME_SIZE) records.push(["linkpath", link]);
  if (!fits(size, LONG_DIGITS)) records.push(["size", String(size)]);
  for (const id of ["uid", "gid"] as const)
    if (!fits(attributes[id], SHORT_DIGITS)) records.push([id, String(attributes[id])]);
  const all = records.concat(member.records);
  if (all.some(([key, value]) => NAME_KEYS.includes(key) && !isUtf8(value as Buffer)))
    all.unshift(["hdrcharset", "BINARY"]);
  const body = Buffer.from(all.map(recordText).join(""), "latin1");
  const extended = ustarHeader({ path: EXTENDED_NAME, type: "x", attributes, size: BigInt(body.length) });
  return Buffer.concat([extended, body, paddingAfter(body.length), ustarHeader(member)]);
}
