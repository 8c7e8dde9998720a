// A device or image file that is about to become a member.
import { existsSync, fstatSync, rmSync } from "node:fs";
import {
  BtrfsError,
  type Device,
  FileDevice,
  findSignatures,
  formatSize,
  MiB,
  SUPERBLOCK_OFFSETS,
  SUPERBLOCK_SIZE,
  showName,
  sliceDevice,
  type Zones,
} from "@btrfs-toolbox/core";
import { isRotational, openDevice, wipeSignatures } from "@btrfs-toolbox/host";
import { ifAccessible, isAvailable, type Path, registerDevice, seekData } from "@btrfs-toolbox/linux";
import type { MkfsOptions } from "./options.ts";
import { hasSource, invalid } from "./settings.ts";
import type { Helpers } from "./threads/helpers.ts";

/** Most formats have their headers within this distance of either end. */
const HEADER_AREA = 2 * MiB;
const GROWTH = 64 * MiB;

/** Some filesystems count no blocks for a file that has data, and a preallocated one has blocks to lose. */
function isAllHole({ fd, name, size, isBlockDevice }: FileDevice): boolean {
  if (isBlockDevice || fstatSync(fd).blocks > 0) return false;
  return size === 0 || (isAvailable() && seekData(fd, 0n, `cannot read ${name}`) === undefined);
}

export const isPath = (target: Path | Device): target is Path => typeof target === "string" || Buffer.isBuffer(target);

export class Target implements Device {
  readonly name: string;
  /** Absent for a device that was given open. */
  readonly path: Path | undefined;
  readonly isBlockDevice: boolean;
  /** What the filesystem may take; `Infinity` where the contents decide. */
  readonly room: number;
  /** Whether there is nothing here to lose. */
  readonly isBlank: boolean;
  /** Absent in a dry run for a file that does not exist. */
  private readonly file: Device | undefined;
  private readonly isNew: boolean;
  private readonly originalSize: number;
  private isTouched = false;

  constructor(
    target: Path | Device,
    private readonly options: MkfsOptions,
    private readonly helpers: Helpers,
  ) {
    const { dryRun, onWarning } = options;
    const create = hasSource(options);
    this.path = isPath(target) ? target : undefined;
    this.name = isPath(target) ? showName(target) : target.name;
    this.isNew = create && isPath(target) && !existsSync(target);
    // A dry run goes through the gate for writing too, so that it is refused where the real one would be.
    if (!isPath(target)) this.file = target;
    else if (!dryRun || !this.isNew) this.file = openDevice(target, { writable: true, create, onWarning });
    this.isBlockDevice = this.file instanceof FileDevice && this.file.isBlockDevice;
    this.originalSize = this.size;
    this.isBlank = this.file instanceof FileDevice ? isAllHole(this.file) : this.size === 0;
    this.room = options.byteCount || (this.canGrow && this.isSizedByContents() ? Infinity : this.size);
  }

  get size(): number {
    return this.file?.size ?? 0;
  }

  get zones(): Zones | undefined {
    return this.file?.zones;
  }

  get isSolidState(): boolean {
    return this.file instanceof FileDevice && isRotational(this.file) === false;
  }

  private get canGrow(): boolean {
    return hasSource(this.options) && (!this.file || this.file.resize !== undefined);
  }

  /** Throws unless it may be overwritten. */
  check(): void {
    const { name, size, room, options, canGrow } = this;
    if (room > size && !canGrow)
      throw invalid(`${name} has ${formatSize(size)}, less than the ${formatSize(room)} asked for`);
    const found = options.force ? undefined : this.firstSignature();
    if (found) throw new BtrfsError("exists", `${name} appears to contain ${found}; use the -f option to overwrite it`);
  }

  /** Gives an image file its final size. */
  finish(totalBytes: number): void {
    const { shrink, slack } = this.options;
    const fits = shrink || slack !== undefined || this.room === Infinity;
    this.wipe();
    this.helpers.settle();
    this.file?.resize?.(fits ? totalBytes : Math.max(this.originalSize, this.room));
  }

  /** Once it is closed: lets the kernel mount a filesystem of several devices by any of them, where udev does not. */
  register(): void {
    const { path } = this;
    if (path && this.isTouched && this.isBlockDevice && isAvailable())
      ifAccessible(() => registerDevice(Buffer.from(path)));
  }

  /** After a failure: a file that held nothing is put back as it was. */
  abandon(): void {
    if (this.path && this.isNew && this.file) rmSync(this.path, { force: true });
    else if (this.isBlank && this.isTouched) for (const size of [0, this.originalSize]) this.file?.resize?.(size);
  }

  read(into: Uint8Array, position: number): void {
    this.helpers.settle();
    this.reaching(position + into.length).read(into, position);
  }

  write(data: Uint8Array, position: number): void {
    const file = this.reaching(position + data.length);
    // The threads write in any order.
    if (file.zones || !(file instanceof FileDevice)) file.write(data, position);
    else this.helpers.write(file, data, position);
  }

  flush(): void {
    this.helpers.settle();
    this.file?.flush();
  }

  close(): void {
    this.file?.close();
  }

  /** The file, grown to `end` if need be. It is wiped no sooner than this, so that an early failure costs nothing. */
  reaching(end: number): Device {
    const file = this.file as Device;
    this.wipe();
    if (end > file.size) file.resize?.(Math.min(this.room, end + GROWTH));
    return file;
  }

  /** Makes whatever was here unrecognisable, durably, so that a build that fails leaves nothing that mounts. */
  private wipe(): void {
    const { file, size, options } = this;
    if (this.isTouched) return;
    this.isTouched = true;
    if (!file || this.isBlank) return;
    const used = Math.min(size, this.room);
    if (file.zones) {
      options.onDiscard?.(this.name, used, file.zones.size);
      wipeSignatures(sliceDevice(file, 0, used));
      return;
    }
    const copies = SUPERBLOCK_OFFSETS.map((position) => ({ position, length: SUPERBLOCK_SIZE }));
    // What lies past the part that was asked for is not ours.
    const stale = [...findSignatures(file), ...copies].filter(({ position, length }) => position + length <= used);
    if (options.discard !== false && file.discard) {
      if (this.isBlockDevice) options.onDiscard?.(this.name, used);
      file.discard(0, used);
    }
    const length = Math.min(used, HEADER_AREA);
    for (const area of [{ position: 0, length }, { position: used - length, length }, ...stale]) this.zero(area);
    this.flush();
  }

  private isSizedByContents(): boolean {
    const { shrink, slack } = this.options;
    return this.size === 0 || Boolean(shrink) || slack !== undefined;
  }

  private firstSignature(): string | undefined {
    const [found] = this.file ? findSignatures(this.file) : [];
    return found && `${found.description} (type=${found.type})`;
  }

  /** What reads as zeros already is left alone, so that a sparse image stays sparse. */
  private zero({ position, length }: { position: number; length: number }): void {
    const [zeros, found] = [Buffer.alloc(length), Buffer.allocUnsafe(length)];
    this.read(found, position);
    if (!found.equals(zeros)) this.write(zeros, position);
  }
}
