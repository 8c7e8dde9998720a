// The operand of `filesystem resize`: `[devid:][+|-]size`, `[devid:]max` or `[devid:]min`.
import { parseSize } from "@btrfs-toolbox/command";
import { alignDown, BtrfsError, formatSize } from "@btrfs-toolbox/core";
import type { MemberDevice, Volumes } from "../volumes.ts";

export interface Amount {
  readonly devid?: bigint;
  readonly size: number | "max" | "min";
  /** Whether `size` is added to the present size; it may then be negative. */
  readonly isRelative?: boolean;
}

export function parseAmount(text: string): Amount | undefined {
  const [, id, sign, word = ""] = /^(?:(\d+):)?([+-])?([^+].*)$/s.exec(text.toLowerCase()) ?? [];
  const devid = id === undefined ? undefined : BigInt(id);
  if (word === "max" || word === "min") return sign ? undefined : { devid, size: word };
  const bytes = parseSize(word);
  if (bytes === undefined || bytes > Number.MAX_SAFE_INTEGER) return undefined;
  return { devid, size: sign === "-" ? -Number(bytes) : Number(bytes), isRelative: sign !== undefined };
}

/** Without an id it is device 1, or the lowest that is left once that has gone. */
export function resizedMember(volumes: Volumes, { devid }: Amount): MemberDevice {
  const member = volumes.members().find((one) => (devid === undefined ? !one.isSeed : one.devid === devid));
  if (!member) throw new BtrfsError("not-found", `cannot find devid: ${devid}`);
  if (member.name === undefined) throw new BtrfsError("missing-device", `device ${member.devid} is missing`);
  if (member.isSeed) throw new BtrfsError("read-only", `device ${member.devid} is a seed, and cannot be resized`);
  return member;
}

export function absoluteSize(bytes: number, isRelative: boolean, present: number, unit: number): number {
  const size = isRelative ? present + bytes : bytes;
  if (size >= unit) return alignDown(size, unit);
  const problem =
    size < 0
      ? `current size is ${formatSize(present)} which is smaller than ${formatSize(-bytes)}`
      : `a device cannot have the size ${size}`;
  throw new BtrfsError("invalid-argument", problem);
}
