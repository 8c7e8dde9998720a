import { mkdtempSync, openSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import {
  attempt,
  type Device,
  FileDevice,
  OVERLAY_PAGE_SIZE,
  OverlayDevice,
  type PageStore,
  readBytes,
} from "@btrfs-toolbox/core";

const PAGES_IN_MEMORY = 512;

/** An empty temporary file that is gone once it is closed. */
export function openNamelessFile(): FileDevice {
  return attempt(`cannot make a temporary file in ${tmpdir()}`, () => {
    const directory = mkdtempSync(join(tmpdir(), "btrfs-"));
    const fd = openSync(join(directory, "overlay"), "wx+", 0o600);
    rmSync(directory, { recursive: true });
    return new FileDevice(fd, `a temporary file in ${tmpdir()}`);
  });
}

/** The first pages in memory, and the rest in a temporary file. */
function spillingPages(): PageStore {
  const pages = new Map<number, Buffer | number>();
  let file: FileDevice | undefined;
  return {
    get(index) {
      const page = pages.get(index);
      return typeof page === "number" ? file && readBytes(file, page, OVERLAY_PAGE_SIZE) : page;
    },
    set(index, page) {
      let place = pages.get(index);
      if (place === undefined && pages.size >= PAGES_IN_MEMORY) {
        file ??= openNamelessFile();
        place = file.size;
        file.resize?.(place + OVERLAY_PAGE_SIZE);
      }
      if (typeof place === "number") file?.write(page, place);
      pages.set(index, typeof place === "number" ? place : page);
    },
    delete: (index) => void pages.delete(index),
    keys: () => pages.keys(),
    close: () => file?.close(),
  };
}

/** Behaves as the device would, and leaves it untouched. */
export function dryRunDevice(device: Device): Device {
  return new OverlayDevice(device, spillingPages());
}
