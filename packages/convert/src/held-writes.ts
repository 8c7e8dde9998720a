import { type Device, MiB, OverlayDevice, SPOOL_PAGE, Spool } from "@btrfs-toolbox/core";

const MEMORY_LIMIT = 16 * MiB;

/** Keeps writes from a device until `release`, so that a refusal leaves it unchanged. Reads do not see them. */
export class HeldWrites implements Device {
  readonly name: string;
  readonly size: number;
  private spool: Spool | undefined = new Spool(MEMORY_LIMIT);
  private readonly held: { readonly position: number; readonly length: number; readonly from: number }[] = [];

  constructor(private readonly device: Device) {
    this.name = device.name;
    this.size = device.size;
  }

  read(into: Uint8Array, position: number): void {
    this.device.read(into, position);
  }

  zerosAt(position: number): number {
    return this.device.zerosAt?.(position) ?? 0;
  }

  write(data: Uint8Array, position: number): void {
    const { spool } = this;
    if (!spool) {
      this.device.write(data, position);
      return;
    }
    for (let done = 0; done < data.length; done += SPOOL_PAGE) {
      const part = data.subarray(done, done + SPOOL_PAGE);
      const at = spool.reserve(part.length);
      spool.page.set(part, at);
      this.held.push({ position: position + done, length: part.length, from: spool.length - part.length });
    }
  }

  release(): void {
    for (const { position, length, from } of this.held) {
      const at = from % SPOOL_PAGE;
      this.device.write((this.spool as Spool).pageAt(from).subarray(at, at + length), position);
    }
    this.close();
  }

  flush(): void {}

  /** Drops what is still held. The device stays open. */
  close(): void {
    this.spool?.close();
    this.spool = undefined;
    this.held.length = 0;
  }
}

/** A view of a device that takes writes without passing them on, and that leaves the device open. */
export function heldInMemory(device: Device): Device {
  const ignore = (): void => {};
  const { name, size } = device;
  const read = (into: Uint8Array, position: number): void => device.read(into, position);
  return new OverlayDevice({ name, size, read, write: ignore, flush: ignore, close: ignore });
}
