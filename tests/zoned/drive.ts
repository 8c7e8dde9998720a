// Makes an image file behave as a host-managed drive, for commands that run in this process.
import { closeSync, openSync, readSync, writeSync } from "node:fs";
import { FileDevice } from "@btrfs-toolbox/core";
import { vi } from "vitest";
import { defer } from "../support/cleanup.ts";
import { blankImage } from "../support/kernel.ts";
import { copyImages } from "../support/power-cut.ts";

export const MiB = 2 ** 20;
export const ZONE = 4 * MiB;
const BLOCK = 4096;

const drives = new Map();

function install() {
  const original = FileDevice.prototype.write;
  const spy = vi.spyOn(FileDevice.prototype, "write").mockImplementation(function (data, position) {
    drives.get(this.name)?.admit(position, data.length);
    original.call(this, data, position);
  });
  Object.defineProperty(FileDevice.prototype, "zones", {
    configurable: true,
    get() {
      return drives.get(this.name);
    },
  });
  defer(() => {
    spy.mockRestore();
    delete FileDevice.prototype.zones;
    drives.clear();
  });
}

export class PowerCut extends Error {}

/** What a real drive would refuse throws a plain `Error`, which no command takes for one of its own. */
export class Drive {
  /** By the start of each zone that is not empty. */
  pointers = new Map();
  operations = 0;
  /** From this operation on, none has any effect. */
  cutAt = Infinity;

  constructor({ zones = 64, size = ZONE, capacity = size, conventional = 0, maxActive = 8 } = {}) {
    Object.assign(this, { size, capacity, conventional, maxActive, path: blankImage(zones * size) });
    // mkfs wipes no file that has never been written.
    this.access((fd) => writeSync(fd, Buffer.alloc(BLOCK)));
    if (drives.size === 0) install();
    drives.set(this.path, this);
  }

  get active() {
    return [...this.pointers.values()].filter((pointer) => pointer < this.capacity).length;
  }

  at(position) {
    const start = position - (position % this.size);
    if (start < this.conventional * this.size) return { start, capacity: this.size };
    return { start, capacity: this.capacity, written: this.pointers.get(start) ?? 0 };
  }

  reset(start) {
    this.operate();
    // Whatever still points here must not find it.
    this.access((fd) => writeSync(fd, Buffer.alloc(this.at(start).written), 0, undefined, start));
    this.pointers.delete(start);
  }

  finish(start) {
    this.operate();
    this.pointers.set(start, this.capacity);
  }

  admit(position, length) {
    this.operate();
    const { start, capacity, written } = this.at(position);
    if (position + length > start + capacity) throw new Error(`a write at ${position} passes the zone's capacity`);
    if (written === undefined) return;
    if (position !== start + written || length % BLOCK) throw new Error(`a write at ${position} misses the pointer`);
    if (written === 0 && this.active >= this.maxActive) throw new Error(`a write at ${position} opens too many zones`);
    this.pointers.set(start, written + length);
  }

  /** A copy with the newest superblock where an ordinary device has it, which makes its zones emulated ones. */
  asOrdinary() {
    const ends = [0, this.size].map((start) => start + Math.max(BLOCK, this.at(start).written ?? 0));
    const [newest] = ends
      .map((end) =>
        this.access((fd, bytes = Buffer.alloc(BLOCK)) => readSync(fd, bytes, 0, BLOCK, end - BLOCK) && bytes),
      )
      .sort((a, b) => Number(b.readBigUInt64LE(72) - a.readBigUInt64LE(72)));
    const [copy] = copyImages([this.path]);
    this.access((fd) => writeSync(fd, newest, 0, BLOCK, 64 * 1024), copy);
    return copy;
  }

  operate() {
    if (this.operations++ >= this.cutAt) throw new PowerCut();
  }

  access(action, path = this.path) {
    const fd = openSync(path, "r+");
    try {
      return action(fd);
    } finally {
      closeSync(fd);
    }
  }
}
