// What the commands ask of a filesystem. The kernel answers for a mounted one, and the engine for an image.
import type { JobOptions, SpaceInfo } from "@btrfs-toolbox/core";
import type { BalanceOutcome, BalanceRequest } from "./balance/request.ts";
import type { Layout } from "./space/layout.ts";

export interface MemberDevice {
  readonly devid: bigint;
  /** Fit to show. A missing device has none. */
  readonly name?: string;
  /** How much of the device the filesystem takes. */
  readonly size: number;
  readonly isSeed: boolean;
}

export interface NewDevice {
  readonly path: Buffer;
  /** Overwrites whatever it holds. */
  readonly force?: boolean;
  /** Whether a block device is trimmed first. It is by default. */
  readonly discard?: boolean;
  readonly onDiscard?: (size: number, zoneSize?: number) => void;
}

export interface Replacement {
  readonly devid: bigint;
  readonly target: NewDevice;
  /** Reads the old device only for what no other has. */
  readonly avoidSource?: boolean;
}

export interface Volumes {
  /** For messages. */
  readonly name: string;
  /** The size of a device is a multiple of this. */
  readonly sizeUnit: number;
  /** By ascending id. */
  members(): MemberDevice[];
  /** The id of the member at this path, if it is one. */
  memberAt(path: Buffer): Promise<bigint | undefined>;
  spaces(): SpaceInfo[];
  layout(): Layout;
  balance(request: BalanceRequest, job: JobOptions): Promise<BalanceOutcome>;
  addDevice(device: NewDevice, job: JobOptions): Promise<void>;
  /** `subject` starts the message of a failure. */
  removeDevice(devid: bigint, subject: string, job: JobOptions): Promise<void>;
  replaceDevice(replacement: Replacement, job: JobOptions): Promise<void>;
  smallestSize(devid: bigint): number;
  resize(devid: bigint, size: number | "max", job: JobOptions): Promise<void>;
}

export const isWritable = ({ name, isSeed }: MemberDevice): boolean => name !== undefined && !isSeed;
