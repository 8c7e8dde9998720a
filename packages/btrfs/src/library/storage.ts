// The caller's half of a path or a `Device`.
import { BtrfsError, showName } from "@btrfs-toolbox/core";
import { callback, invalid, isText, listOf, path, type Reader, size, text } from "./arguments.ts";
import type { LentDevice } from "./engine/lent-device.ts";
import { ioError } from "./messages.ts";
import type { Device } from "./types.ts";

export const storage: Reader<Buffer | Device> = (value, what) => {
  if (isText(value)) return path(value, what);
  if (typeof value !== "object" || value === null || !("read" in value))
    throw invalid(`${what} must be a path or a Device`);
  const device = value as Device;
  size(device.size, `${what}.size`);
  text(device.name ?? "", `${what}.name`);
  for (const method of ["read", "write", "flush", "resize"] as const) {
    if (method === "read" || device[method] !== undefined) callback(device[method], `${what}.${method}`);
  }
  return device;
};

export const storageList: Reader<(Buffer | Device)[]> = (value, what) => {
  const list = Array.isArray(value) ? listOf(storage)(value, what) : [storage(value, what)];
  if (list.length === 0) throw invalid(`${what} must not be empty`);
  if (new Set(list).size < list.length) throw invalid(`${what} has a device twice`);
  return list;
};

const nameOf = (device: Device): string => showName(device.name ?? "the device");

function lend(device: Device): LentDevice {
  const name = nameOf(device);
  const guarded = async (what: string, action: () => unknown): Promise<void> => {
    try {
      await action();
    } catch (error) {
      throw ioError(what, error);
    }
  };
  return {
    name,
    size: device.size,
    async read(position, length) {
      const bytes = Buffer.alloc(length);
      await guarded(`cannot read ${name} at byte ${position}`, () => device.read(bytes, position));
      return bytes;
    },
    write: (data, position) =>
      guarded(`cannot write ${name} at byte ${position}`, () => device.write?.(data, position)),
    flush: () => guarded(`cannot flush ${name}`, () => device.flush?.()),
    resize: device.resize && ((to) => guarded(`cannot resize ${name} to ${to} bytes`, () => device.resize?.(to))),
  };
}

/** What a lock is to an image file. */
const beingWritten = new WeakSet<Device>();

export interface Loan {
  readonly storage: (Buffer | LentDevice)[];
  end(): void;
}

/** Readies storage for the engine's thread. Until the loan ends, no second one may write these devices. */
export function lendAll(all: readonly (Buffer | Device)[], writable: boolean): Loan {
  const held = writable ? all.filter((one): one is Device => !Buffer.isBuffer(one)) : [];
  for (const device of held) {
    if (!device.write) throw new BtrfsError("read-only", `${nameOf(device)} has no write method`);
    if (beingWritten.has(device)) throw new BtrfsError("busy", `${nameOf(device)} is already open for writing`);
  }
  for (const device of held) beingWritten.add(device);
  return {
    storage: all.map((one) => (Buffer.isBuffer(one) ? one : lend(one))),
    end() {
      for (const device of held) beingWritten.delete(device);
    },
  };
}
