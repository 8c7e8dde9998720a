// Whether the kernel is using an image or device. It reads /proc and /sys, and finds nothing where they are absent.
import { closeSync, constants, openSync } from "node:fs";
import { errnoOf, showName } from "@btrfs-toolbox/core";
import {
  blockDeviceByName,
  blockDeviceByNumber,
  listBlockDevices,
  listMounts,
  listPseudoDirectory,
  listSwaps,
  type Path,
  splitDeviceNumber,
} from "@btrfs-toolbox/linux";
import {
  deviceFootprint,
  footprintOf,
  type Identity,
  identify,
  overlap,
  passesThrough,
  widestFootprint,
} from "./footprint.ts";

export interface DeviceUse {
  /** "held" is any other exclusive use: by a program, a mapped device, or a mount that this process cannot see. */
  readonly kind: "mounted" | "swap" | "held";
  /** Absent when the mount is out of this process's view. */
  readonly mountPoint?: Buffer;
  /** The loop device, partition or mapped device in use, when that is not the very thing asked about. */
  readonly through?: string;
}

interface Claim extends DeviceUse {
  readonly on: Identity;
}

const blockIdentity = (rdev: bigint): Identity => ({ dev: 0n, ino: 0n, rdev });

function mountClaims(): Claim[] {
  return listMounts().flatMap(({ deviceNumber, source, mountPoint }) => {
    const isOnDevice = splitDeviceNumber(deviceNumber).major !== 0;
    const isPath = source.toString("latin1").startsWith("/");
    const on = isOnDevice ? blockIdentity(deviceNumber) : isPath && identify(source);
    return on ? [{ kind: "mounted", mountPoint, on }] : [];
  });
}

/** The mount table names one member of a btrfs, and sysfs all of them. */
function btrfsMemberClaims(mounts: readonly Claim[]): Claim[] {
  return listPseudoDirectory("/sys/fs/btrfs").flatMap((filesystem) => {
    const names = listPseudoDirectory(`/sys/fs/btrfs/${filesystem}/devices`);
    const members = names.flatMap((name) => blockDeviceByName(name)?.deviceNumber ?? []);
    const mountPoint = mounts.find((mount) => members.includes(mount.on.rdev))?.mountPoint;
    return members.map((member) => ({ kind: "mounted", mountPoint, on: blockIdentity(member) }));
  });
}

function swapClaims(): Claim[] {
  return listSwaps().flatMap((path) => {
    const on = identify(path);
    return on ? [{ kind: "swap", on }] : [];
  });
}

export function findUse(target: Identity): DeviceUse | undefined {
  const footprint = footprintOf(target);
  const mounts = mountClaims();
  const seenDevices = new Set<bigint>();
  for (const { on, ...use } of [...mounts, ...btrfsMemberClaims(mounts), ...swapClaims()]) {
    if (seenDevices.has(on.rdev)) continue;
    const device = on.rdev === 0n ? undefined : blockDeviceByNumber(on.rdev);
    if (device) seenDevices.add(on.rdev);
    if (!overlap(footprint, device ? widestFootprint(device) : footprintOf(on))) continue;
    return { ...use, through: on.rdev === target.rdev ? undefined : device?.path };
  }
  return undefined;
}

/** Where the image or device at `path` is mounted or swapped to, directly or not. Undefined when it is neither. */
export function findMount(path: Path): DeviceUse | undefined {
  const target = identify(path);
  return target && findUse(target);
}

function isHeld(path: string): boolean {
  try {
    closeSync(openSync(path, constants.O_RDONLY | constants.O_EXCL));
    return false;
  } catch (error) {
    return errnoOf(error) === "EBUSY";
  }
}

/** Another loop device over the same bytes that something holds. Each is claimed for an instant, to find out. */
export function findHeldLoop(target: Identity): DeviceUse | undefined {
  const footprint = footprintOf(target);
  const held = listBlockDevices()
    .filter((device) => device.loop && !passesThrough(footprint, device))
    .find((device) => overlap(footprint, deviceFootprint(device)) && isHeld(device.path));
  return held && { kind: "held", through: held.path };
}

/** For example "disk.img is mounted on /mnt through /dev/loop3". `name` is already fit to show. */
export function describeUse(name: string, { kind, mountPoint, through }: DeviceUse): string {
  const state = { mounted: "mounted", swap: "in use as swap", held: "busy: something else is using it" }[kind];
  return `${name} is ${state}${mountPoint ? ` on ${showName(mountPoint)}` : ""}${through ? ` through ${through}` : ""}`;
}
