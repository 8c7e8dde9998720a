import { type Device, requireWithin } from "@btrfs-toolbox/core";
import type { Callback } from "../messages.ts";
import { answered } from "./caller.ts";

/** A `Device` of the caller's, as it crosses to this thread. */
export interface LentDevice {
  readonly name: string;
  readonly size: number;
  readonly read: Callback<[position: number, length: number], Buffer>;
  readonly write: Callback<[data: Uint8Array, position: number], void>;
  readonly flush: Callback<[], void>;
  readonly resize?: Callback<[size: number], void>;
}

export type Storage = Buffer | LentDevice;

export function borrow(lent: LentDevice): Device {
  let { size } = lent;
  const device: Device = {
    name: lent.name,
    get size() {
      return size;
    },
    read(into, position) {
      requireWithin(device, position, into.length);
      into.set(answered(lent.read(position, into.length)));
    },
    write(data, position) {
      requireWithin(device, position, data.length);
      lent.write(data, position);
    },
    flush: () => lent.flush(),
    close() {},
    resize:
      lent.resize &&
      ((to) => {
        lent.resize?.(to);
        size = to;
      }),
  };
  return device;
}
