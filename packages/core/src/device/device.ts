import { BtrfsError } from "../errors.ts";
import type { Zones } from "./zones.ts";

/** Bytes at fixed positions: a file, a block device, memory, or a wrapper around one of them. */
export interface Device {
  /** For messages; usually the path. */
  readonly name: string;
  /** The path of the file or block device that holds it, where it was opened as a member. */
  readonly openedAs?: Buffer;
  readonly size: number;
  /** Fills `into` completely, or throws. */
  read(into: Uint8Array, position: number): void;
  write(data: Uint8Array, position: number): void;
  /** Returns once every earlier write is durable. */
  flush(): void;
  close(): void;
  /** Present where the size can change, as an image file's can. */
  resize?(size: number): void;
  /** Present on a host-managed drive, whose sequential zones take writes only at their write pointers. */
  readonly zones?: Zones;
  /** Says that a range holds nothing; it may read as anything afterwards. */
  discard?(position: number, length: number): void;
  /** How many bytes from `position` on are known to be zeros without reading them, as a hole in a file is. */
  zerosAt?(position: number): number;
}

export function readBytes(device: Device, position: number, length: number): Buffer {
  const bytes = Buffer.allocUnsafe(length);
  device.read(bytes, position);
  return bytes;
}

export function requireWithin(device: Device, position: number, length: number): void {
  if (position >= 0 && position + length <= device.size) return;
  throw new BtrfsError("io", `${device.name} ends at byte ${device.size}, before the ${length} bytes at ${position}`);
}
