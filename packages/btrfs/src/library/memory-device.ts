import { memoryDevice as zeros } from "@btrfs-toolbox/core";
import * as read from "./arguments.ts";
import type { Device } from "./types.ts";

/** Zeros that take memory only where they are overwritten. Of size 0, it gets the size that its files need. */
export function memoryDevice(size = 0): Required<Device> {
  const device = zeros(read.size(size, "size"));
  const view = (bytes: unknown, what: string): Buffer => {
    if (typeof bytes === "string" || !read.isText(bytes)) throw read.invalid(`${what} must be a Uint8Array`);
    return read.contents(bytes, what);
  };
  return {
    name: device.name,
    get size() {
      return device.size;
    },
    read: (into, position) => device.read(view(into, "into"), read.size(position, "position")),
    write: (data, position) => device.write(view(data, "data"), read.size(position, "position")),
    flush() {},
    resize: (to) => device.resize?.(read.size(to, "size")),
  };
}
