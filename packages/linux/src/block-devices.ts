import { closeSync, openSync, realpathSync } from "node:fs";
import { basename, dirname } from "node:path";
import { struct, u64 } from "@btrfs-toolbox/core";
import { parseDeviceNumber, splitDeviceNumber } from "./device-number.ts";
import { io, ioctl } from "./ioctl.ts";
import { isAvailable } from "./native.ts";
import { ifAccessible, listPseudoDirectory, readPseudoFile } from "./pseudo-files.ts";

/** sysfs counts in these, whatever the device's own block size. */
const SECTOR = 512;
const ALL_DEVICES = "/sys/class/block";

/** A disk or partition as sysfs describes it. Other devices are given by `name`; sizes and offsets are in bytes. */
export interface BlockDevice {
  /** The kernel's name, such as "sda1" or "dm-0". */
  readonly name: string;
  /** Under /dev/mapper for a mapped device. A container may lack the node. */
  readonly path: string;
  readonly deviceNumber: bigint;
  readonly size: number;
  readonly logicalBlockSize: number;
  readonly readOnly: boolean;
  readonly rotational: boolean;
  readonly supportsDiscard: boolean;
  /** Present on a host-managed drive. */
  readonly zoneSize?: number;
  /** How many of its zones may be partly written. Absent if any number may. */
  readonly maxActiveZones?: number;
  readonly partitionOf?: { readonly disk: string; readonly offset: number };
  readonly partitions: readonly string[];
  /** The mapped or RAID devices built on this one. */
  readonly holders: readonly string[];
  /** The devices that this one is a holder of. */
  readonly components: readonly string[];
  readonly loop?: { readonly backingFile: Buffer; readonly offset: number };
}

function describe(link: string): BlockDevice | undefined {
  const directory = ifAccessible(() => realpathSync.native(link));
  const deviceNumber = directory && readPseudoFile(`${directory}/dev`);
  if (!directory || !deviceNumber) return undefined;
  const text = (file: string): string | undefined => readPseudoFile(`${directory}/${file}`);
  const number = (file: string): number => Number(text(file) ?? 0);
  const name = basename(directory);
  const files = listPseudoDirectory(directory);
  const isPartition = files.includes("partition");
  const queue = isPartition ? "../queue" : "queue";
  const mappedName = files.includes("dm") ? text("dm/name") : undefined;
  const backingFile = files.includes("loop") ? text("loop/backing_file") : undefined;
  return {
    name,
    path: mappedName ? `/dev/mapper/${mappedName}` : `/dev/${name.replaceAll("!", "/")}`,
    deviceNumber: parseDeviceNumber(deviceNumber),
    size: number("size") * SECTOR,
    logicalBlockSize: number(`${queue}/logical_block_size`) || SECTOR,
    readOnly: number("ro") !== 0,
    rotational: number(`${queue}/rotational`) !== 0,
    supportsDiscard: number(`${queue}/discard_max_bytes`) !== 0,
    zoneSize: text(`${queue}/zoned`) === "host-managed" ? number(`${queue}/chunk_sectors`) * SECTOR : undefined,
    maxActiveZones: number(`${queue}/max_active_zones`) || undefined,
    partitionOf: isPartition ? { disk: basename(dirname(directory)), offset: number("start") * SECTOR } : undefined,
    partitions: files.filter((file) => file.startsWith(name)),
    holders: listPseudoDirectory(`${directory}/holders`),
    components: files.includes("slaves") ? listPseudoDirectory(`${directory}/slaves`) : [],
    loop: backingFile ? { backingFile: Buffer.from(backingFile, "latin1"), offset: number("loop/offset") } : undefined,
  };
}

export function blockDeviceByName(name: string): BlockDevice | undefined {
  return describe(`${ALL_DEVICES}/${name}`);
}

export function blockDeviceByNumber(deviceNumber: bigint): BlockDevice | undefined {
  const { major, minor } = splitDeviceNumber(deviceNumber);
  return describe(`/sys/dev/block/${major}:${minor}`);
}

/** Every disk and partition, empty drives and unused loop devices too, in natural order. */
export function listBlockDevices(): BlockDevice[] {
  const padded = (name: string): string => name.replace(/\d+/g, (digits) => digits.padStart(10, "0"));
  return listPseudoDirectory(ALL_DEVICES)
    .sort((left, right) => (padded(left) < padded(right) ? -1 : 1))
    .flatMap((name) => blockDeviceByName(name) ?? []);
}

const LOOP_GET_STATUS64 = io(0x4c, 5);
const LOOP_STATUS_SIZE = 232;
const LoopStatusHead = struct({ dev: u64, ino: u64, rdev: u64 });

/**
 * What `stat` would say of the file behind a loop device, even if that file has lost its name or lies outside this
 * process's view. Undefined when the device cannot be asked, as by an ordinary user.
 */
export function loopBackingIdentity(device: BlockDevice): { dev: bigint; ino: bigint; rdev: bigint } | undefined {
  if (!isAvailable()) return undefined;
  return ifAccessible(() => {
    const status = Buffer.alloc(LOOP_STATUS_SIZE);
    const fd = openSync(device.path, "r");
    try {
      ioctl(fd, LOOP_GET_STATUS64, status, `cannot query ${device.path}`);
    } finally {
      closeSync(fd);
    }
    return LoopStatusHead.read(status);
  });
}
