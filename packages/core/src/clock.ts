import { BtrfsError } from "./errors.ts";
import { showName } from "./escape.ts";
import { currentTimestamp, type Timestamp, type Uuid, uuid } from "./format/index.ts";

export interface FileTimes {
  readonly atime: Timestamp;
  readonly mtime: Timestamp;
  readonly ctime: Timestamp;
  readonly otime: Timestamp;
}

/** Everything that would make two runs write different bytes. */
export interface Clock {
  now(): Timestamp;
  /** `purpose` tells the UUIDs of one filesystem apart when they are derived. */
  newUuid(purpose: string): Uuid;
  /** The times to store for a file that is copied in. */
  fileTimes(source: Omit<FileTimes, "otime"> & { readonly otime?: Timestamp }): FileTimes;
}

export const systemClock: Clock = {
  now: currentTimestamp,
  newUuid: () => crypto.randomUUID(),
  fileTimes: ({ atime, mtime, ctime, otime }) => ({ atime, mtime, ctime, otime: otime ?? currentTimestamp() }),
};

/** Stands still at `epoch`, clamps modification times to it, and derives UUIDs from `seed`. */
export function reproducibleClock(epoch: bigint, seed: Uuid): Clock {
  const now = { seconds: epoch, nanoseconds: 0 };
  return {
    now: () => now,
    newUuid(purpose) {
      const bytes = process.getBuiltinModule("node:crypto").hash("sha256", `${seed} ${purpose}`, "buffer");
      // Version 8, the one for UUIDs made by a method of one's own.
      bytes.writeUInt8((bytes.readUInt8(6) & 0x0f) | 0x80, 6);
      bytes.writeUInt8((bytes.readUInt8(8) & 0x3f) | 0x80, 8);
      return uuid.read(bytes, 0);
    },
    fileTimes: ({ mtime }) => ({ atime: now, mtime: mtime.seconds < epoch ? mtime : now, ctime: now, otime: now }),
  };
}

/** The value of SOURCE_DATE_EPOCH, if it is set. */
export function sourceDateEpoch(text = process.env.SOURCE_DATE_EPOCH): bigint | undefined {
  if (text === undefined || text === "") return undefined;
  if (/^\d{1,18}$/.test(text.trim())) return BigInt(text);
  throw new BtrfsError("invalid-argument", `SOURCE_DATE_EPOCH is '${showName(text)}', not a whole number of seconds`);
}
