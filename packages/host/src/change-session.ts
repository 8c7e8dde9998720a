import { BtrfsError, type Device, type Filesystem, showName } from "@btrfs-toolbox/core";
import type { Path } from "@btrfs-toolbox/linux";
import { describeUse, findMount } from "./device-use.ts";
import { dryRunDevice } from "./dry-run.ts";
import { openDevice } from "./open-device.ts";
import { type ImageOptions, type OpenedDevices, openImage, openImageDevices } from "./open-image.ts";
import { UndoLog } from "./undo-log.ts";

export interface ChangeOptions extends Omit<ImageOptions, "writable"> {
  /** The whole operation runs on an overlay, and the devices are only read. */
  readonly dryRun?: boolean;
  /** A new file that receives the old bytes before they are overwritten. */
  readonly undoFile?: Path;
}

/** Opens devices for one changing operation, all under the same dry run or undo file. */
export class ChangeSession {
  private readonly undoLog?: UndoLog;
  private readonly opened: Device[] = [];

  constructor(private readonly options: ChangeOptions) {
    if (options.undoFile !== undefined && !options.dryRun) this.undoLog = new UndoLog(options.undoFile);
  }

  openFilesystem(paths: readonly Path[]): Promise<Filesystem> {
    return openImage(paths, this.imageOptions(paths));
  }

  /** For a command that mends what cannot be opened as a filesystem. */
  openDevices(paths: readonly Path[]): OpenedDevices {
    return openImageDevices(paths, this.imageOptions(paths));
  }

  /** A whole device that is not a member yet. */
  openNewDevice(path: Path): Device {
    const { writable, onWarning } = this.imageOptions([path]);
    return this.wrap(openDevice(path, { writable, onWarning }));
  }

  close(): void {
    try {
      for (const device of this.opened) device.close();
    } finally {
      this.undoLog?.close();
    }
  }

  private imageOptions(paths: readonly Path[]): ImageOptions {
    const { dryRun } = this.options;
    for (const path of dryRun ? paths : []) {
      const use = findMount(path);
      if (use) throw new BtrfsError("busy", `${describeUse(showName(path), use)}; unmount it first`);
    }
    return { ...this.options, writable: !dryRun, wrap: (device) => this.wrap(device) };
  }

  private wrap(bare: Device): Device {
    const device = this.options.wrap?.(bare) ?? bare;
    const wrapped = this.options.dryRun ? dryRunDevice(device) : (this.undoLog?.wrap(device) ?? device);
    this.opened.push(wrapped);
    return wrapped;
  }
}

/** Runs `action` with a session, and closes everything that it opened. */
export async function withChangeSession<T>(
  options: ChangeOptions,
  action: (session: ChangeSession) => T | Promise<T>,
): Promise<T> {
  const session = new ChangeSession(options);
  try {
    return await action(session);
  } finally {
    session.close();
  }
}
