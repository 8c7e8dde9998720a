// A zoned device is cut into zones of one size. A sequential zone is written from front to back, and emptied as a whole.
import { BtrfsError } from "../errors.ts";
import { alignDown, MiB } from "../numbers.ts";
import type { Device } from "./device.ts";

export interface Zone {
  readonly start: number;
  /** How much of it can be written. None of a zone that has failed. */
  readonly capacity: number;
  /** The write pointer, from `start`. A conventional zone, which may be written anywhere, has none. */
  readonly written?: number;
}

export interface Zones {
  readonly size: number;
  /** How many may be partly written at once, where the drive has a limit. */
  readonly maxActive?: number;
  at(position: number): Zone;
  /** Empties a sequential zone. */
  reset(start: number): void;
  /** Gives up the rest of a sequential zone. */
  finish(start: number): void;
}

/** Follows the write pointers of a device, so that it is asked only once. */
export class ZoneTable implements Zones {
  private readonly known = new Map<number, Zone>();

  constructor(
    private readonly name: string,
    readonly size: number,
    private readonly source: Partial<Pick<Zones, "reset" | "finish">> & {
      /** The zone that starts there, and any number of others. */
      report(start: number): readonly Zone[];
    },
    readonly maxActive?: number,
  ) {}

  at(position: number): Zone {
    const start = alignDown(position, this.size);
    for (const zone of this.known.has(start) ? [] : this.source.report(start)) {
      if (!this.known.has(zone.start)) this.known.set(zone.start, zone);
    }
    const zone = this.known.get(start);
    if (!zone) throw new BtrfsError("io", `${this.name} has no zone at byte ${position}`);
    return zone;
  }

  reset(start: number): void {
    this.move(this.at(start), 0, () => this.source.reset?.(start));
  }

  finish(start: number): void {
    const zone = this.at(start);
    this.move(zone, zone.capacity, () => this.source.finish?.(start));
  }

  /** Runs `write` for each zone's part of the data, if the zone allows that. */
  write(data: Uint8Array, position: number, write: (part: Uint8Array, position: number) => void): void {
    for (let done = 0; done < data.length; ) {
      const at = position + done;
      const zone = this.at(at);
      const part = data.subarray(done, done + zone.start + this.size - at);
      const end = at + part.length - zone.start;
      if (zone.written === undefined) write(part, at);
      else if (at === zone.start + zone.written && end <= zone.capacity) this.move(zone, end, () => write(part, at));
      else {
        const reason = `it is zoned, and that zone takes only bytes ${zone.start + zone.written} to ${zone.start + zone.capacity}, in order`;
        throw new BtrfsError("unsupported", `cannot write ${this.name} at byte ${at}: ${reason}`);
      }
      done += part.length;
    }
  }

  /** After a failure, only the device knows where the pointer is. */
  private move(zone: Zone, written: number, action: () => void): void {
    this.known.delete(zone.start);
    action();
    this.known.set(zone.start, { ...zone, written });
  }
}

export function isSequential({ zones }: Device, position: number): boolean {
  return zones?.at(position).written !== undefined;
}

/** Empties the sequential zones that start in a range. */
export function resetZones({ zones }: Device, start: number, end: number): void {
  for (let at = start; zones && at < end; at += zones.size) if (zones.at(at).written) zones.reset(at);
}

/** Brings the write pointer of a sequential zone up to `position`, with zeros. */
export function padZone(device: Device, position: number): void {
  const zone = device.zones?.at(position);
  if (zone?.written === undefined) return;
  for (let at = zone.start + zone.written; at < position; at += MiB) {
    device.write(new Uint8Array(Math.min(MiB, position - at)), at);
  }
}

export function refuseZoned(device: Device, what: string): void {
  if (device.zones) throw new BtrfsError("unsupported", `${device.name} is zoned, and ${what}`);
}
