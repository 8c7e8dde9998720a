import { type Device, requireWithin } from "./device.ts";
import { refuseZoned } from "./zones.ts";

/** A part of another device, such as a partition. It cannot be resized, and closing it closes the whole. */
export function sliceDevice(whole: Device, offset: number, size = whole.size - offset, name = whole.name): Device {
  if (offset > 0) refuseZoned(whole, "a filesystem on it starts at its first byte");
  const slice: Device = {
    name,
    size,
    zones: whole.zones,
    read(into, position) {
      requireWithin(slice, position, into.length);
      whole.read(into, offset + position);
    },
    write(data, position) {
      requireWithin(slice, position, data.length);
      whole.write(data, offset + position);
    },
    zerosAt: (position) => Math.min(size - position, whole.zerosAt?.(offset + position) ?? 0),
    flush: () => whole.flush(),
    close: () => whole.close(),
  };
  return slice;
}
