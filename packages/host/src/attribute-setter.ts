// Gives files on this machine the owners, modes, times and extended attributes of their sources, as far as it may.
import { chmodSync, fchmodSync, fchownSync, futimesSync, lchownSync, lutimesSync } from "node:fs";
import {
  ACCESS_ACL,
  BtrfsError,
  DEFAULT_ACL,
  describeErrno,
  errnoOf,
  type FileAttributes,
  type FileSource,
  Mode,
  modeType,
  type Timestamp,
} from "@btrfs-toolbox/core";
import { getXattr, isAvailable, removeXattr, setTimes, setXattr } from "@btrfs-toolbox/linux";

export interface Preserved {
  /** Owners, modes and times. */
  readonly metadata: boolean;
  /** With ACLs. */
  readonly xattrs: boolean;
}

/** A descriptor, or a path whose last part is not followed. */
type File = Buffer | number;

const SET_ID_BITS = 0o6000;
const UNCHANGED = -1;

/** They stand for properties, and mean nothing to another filesystem. */
export function isBtrfsProperty(name: Buffer): boolean {
  return name.toString("latin1").startsWith("btrfs.");
}

function succeeds(action: () => unknown): boolean {
  try {
    return action() !== false;
  } catch (error) {
    if (errnoOf(error) === undefined && !(error instanceof BtrfsError)) throw error;
    return false;
  }
}

function setOwner(file: File, uid: number, gid: number): void {
  if (typeof file === "number") fchownSync(file, uid, gid);
  else lchownSync(file, uid, gid);
}

function setRoughTimes(file: File, { atime, mtime }: FileAttributes): void {
  // As text, since Node takes a negative number for the present.
  const seconds = (time: Timestamp): string => String(Number(time.seconds) + time.nanoseconds / 1e9);
  if (typeof file === "number") futimesSync(file, seconds(atime), seconds(mtime));
  else lutimesSync(file, seconds(atime), seconds(mtime));
}

export class AttributeSetter {
  private readonly failures = new Map<string, { count: number; reason: string }>();

  constructor(private readonly preserved: Preserved) {}

  /** What was not kept, in one sentence; nothing if all was. */
  get shortfall(): string | undefined {
    const parts = [...this.failures].map(
      ([what, { count, reason }]) => `${count} ${count === 1 ? what : `${what}s`} (${reason})`,
    );
    return parts.length === 0 ? undefined : `could not keep ${parts.join(", ")}`;
  }

  /** A refusal is counted under `what` rather than thrown. */
  tolerating(what: string, action: () => void): boolean {
    try {
      action();
      return true;
    } catch (error) {
      const errno = errnoOf(error);
      if (errno === undefined && !(error instanceof BtrfsError)) throw error;
      const reason = errno === undefined ? (error as BtrfsError).message : describeErrno(errno);
      const earlier = this.failures.get(what) ?? { count: 0, reason };
      this.failures.set(what, { ...earlier, count: earlier.count + 1 });
      return false;
    }
  }

  /** Whether what is made in a directory would get ACLs that its source does not have. */
  handsDownAcl(directory: Buffer): boolean {
    return this.preserved.xattrs && succeeds(() => getXattr(directory, DEFAULT_ACL) !== undefined);
  }

  dropAcls(file: File): void {
    for (const name of [ACCESS_ACL, DEFAULT_ACL]) succeeds(() => removeXattr(file, name));
  }

  /** A new owner clears capabilities and set-id bits, and a mode may forbid setting attributes: hence the order. */
  apply(file: File, source: FileSource): void {
    const { metadata, xattrs } = this.preserved;
    const { attributes } = source;
    const isOwned = metadata && this.tolerating("owner", () => setOwner(file, attributes.uid, attributes.gid));
    if (metadata && !isOwned) succeeds(() => setOwner(file, UNCHANGED, attributes.gid));
    if (xattrs) this.setXattrs(file, source);
    if (!metadata) return;
    // A set-id bit would lend the rights of the wrong user.
    const mode = attributes.mode & 0o7777 & ~(isOwned ? 0 : SET_ID_BITS);
    if (modeType(attributes.mode) !== Mode.SYMLINK) {
      this.tolerating("mode", () => (typeof file === "number" ? fchmodSync(file, mode) : chmodSync(file, mode)));
    }
    this.tolerating("time", () => (isAvailable() ? setTimes : setRoughTimes)(file, attributes));
  }

  private setXattrs(file: File, source: FileSource): void {
    // The access ACL sets the mode too, so it comes last.
    const isAcl = (name: Buffer): number => Number(name.toString("latin1") === ACCESS_ACL);
    for (const { name, value } of source.xattrs().sort((a, b) => isAcl(a.name) - isAcl(b.name))) {
      if (isBtrfsProperty(name)) succeeds(() => setXattr(file, name, value));
      else this.tolerating("extended attribute", () => setXattr(file, name, value));
    }
  }
}
