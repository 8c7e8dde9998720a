import { closeSync, fdatasyncSync, fstatSync, ftruncateSync, readSync, writeSync } from "node:fs";
import { BtrfsError } from "../errors.ts";
import { bisect } from "../numbers.ts";
import { attempt } from "../system-error.ts";
import { type Device, requireWithin } from "./device.ts";
import type { Zones } from "./zones.ts";

const SECTOR = 512;

/** `fstat` gives a block device's size as 0, so find where reading stops. */
function measureByReading(fd: number): number {
  const probe = Buffer.alloc(1);
  return bisect(2 ** 53 / SECTOR - 1, (sector) => readSync(fd, probe, 0, 1, sector * SECTOR) === 0) * SECTOR;
}

/** An open image file or block device. It owns `fd`. */
export class FileDevice implements Device {
  size: number;
  readonly isBlockDevice: boolean;
  readonly resize?: (size: number) => void;
  declare readonly zones?: Zones;
  private closed = false;

  constructor(
    readonly fd: number,
    readonly name: string,
  ) {
    const stats = fstatSync(fd);
    this.isBlockDevice = stats.isBlockDevice();
    this.size = this.isBlockDevice ? attempt(`cannot read ${name}`, () => measureByReading(fd)) : stats.size;
    if (this.isBlockDevice) return;
    this.resize = (size) => {
      attempt(`cannot resize ${name} to ${size} bytes`, () => ftruncateSync(fd, size));
      this.size = size;
    };
  }

  read(into: Uint8Array, position: number): void {
    requireWithin(this, position, into.length);
    for (let done = 0; done < into.length; ) {
      const count = attempt(
        () => `cannot read ${this.name} at byte ${position + done}`,
        () => readSync(this.fd, into, done, Math.min(into.length - done, 2 ** 30), position + done),
      );
      if (count === 0) throw new BtrfsError("io", `${this.name} was cut short at byte ${position + done}`);
      done += count;
    }
  }

  write(data: Uint8Array, position: number): void {
    requireWithin(this, position, data.length);
    for (let done = 0; done < data.length; ) {
      done += attempt(
        () => `cannot write ${this.name} at byte ${position + done}`,
        () => writeSync(this.fd, data, done, Math.min(data.length - done, 2 ** 30), position + done),
      );
    }
  }

  flush(): void {
    attempt(`cannot flush ${this.name}`, () => fdatasyncSync(this.fd));
  }

  close(): void {
    if (!this.closed) closeSync(this.fd);
    this.closed = true;
  }
}
