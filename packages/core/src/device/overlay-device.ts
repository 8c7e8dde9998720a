import { type Device, requireWithin } from "./device.ts";
import { ZoneTable } from "./zones.ts";

export const OVERLAY_PAGE_SIZE = 64 * 1024;

/** Where an overlay keeps the pages that were written. */
export interface PageStore {
  get(index: number): Buffer | undefined;
  set(index: number, page: Buffer): void;
  delete(index: number): void;
  keys(): Iterable<number>;
  close?(): void;
}

/** Takes writes without passing them on, and reads as if it had. Closing it closes the device below. */
export class OverlayDevice implements Device {
  readonly name: string;
  size: number;
  readonly resize?: (size: number) => void;
  readonly zones?: ZoneTable;
  /** Bytes of the device below from here on were cut off by a resize. */
  private visibleBelow: number;

  constructor(
    private readonly below: Device,
    private readonly pages: PageStore = new Map<number, Buffer>(),
  ) {
    this.name = below.name;
    this.size = this.visibleBelow = below.size;
    if (below.resize) this.resize = (size) => this.setSize(size);
    const { zones } = below;
    if (zones)
      this.zones = new ZoneTable(below.name, zones.size, { report: (start) => [zones.at(start)] }, zones.maxActive);
  }

  read(into: Uint8Array, position: number): void {
    this.eachPage(into, position, (part, index, within) => {
      const page = this.pages.get(index);
      if (page) page.copy(part, 0, within, within + part.length);
      else this.readBelow(part, index * OVERLAY_PAGE_SIZE + within);
    });
  }

  write(data: Uint8Array, position: number): void {
    if (this.zones) this.zones.write(data, position, (part, at) => this.store(part, at));
    else this.store(data, position);
  }

  flush(): void {}

  close(): void {
    this.pages.close?.();
    this.below.close();
  }

  private store(data: Uint8Array, position: number): void {
    this.eachPage(data, position, (part, index, within) => {
      let page = this.pages.get(index);
      if (!page) {
        page = Buffer.allocUnsafe(OVERLAY_PAGE_SIZE);
        if (part.length < OVERLAY_PAGE_SIZE) this.readBelow(page, index * OVERLAY_PAGE_SIZE);
      }
      page.set(part, within);
      this.pages.set(index, page);
    });
  }

  private setSize(size: number): void {
    for (const index of [...this.pages.keys()]) {
      const kept = size - index * OVERLAY_PAGE_SIZE;
      if (kept <= 0) this.pages.delete(index);
      else if (kept < OVERLAY_PAGE_SIZE) this.pages.set(index, (this.pages.get(index) as Buffer).fill(0, kept));
    }
    this.size = size;
    this.visibleBelow = Math.min(this.visibleBelow, size);
  }

  private readBelow(into: Uint8Array, position: number): void {
    const visible = Math.max(0, Math.min(into.length, this.visibleBelow - position));
    if (visible > 0) this.below.read(into.subarray(0, visible), position);
    into.fill(0, visible);
  }

  private eachPage(
    bytes: Uint8Array,
    position: number,
    visit: (part: Uint8Array, index: number, within: number) => void,
  ): void {
    requireWithin(this, position, bytes.length);
    for (let done = 0; done < bytes.length; ) {
      const within = (position + done) % OVERLAY_PAGE_SIZE;
      const part = bytes.subarray(done, done + OVERLAY_PAGE_SIZE - within);
      visit(part, Math.floor((position + done) / OVERLAY_PAGE_SIZE), within);
      done += part.length;
    }
  }
}

/** Zeros that take memory only where they are overwritten. */
export function memoryDevice(size: number, name = "memory"): Device {
  const ignore = (): void => {};
  return new OverlayDevice({
    name,
    size,
    read: (into) => into.fill(0),
    write: ignore,
    flush: ignore,
    close: ignore,
    resize: ignore,
  });
}
