import {
  eraseSuperblock,
  findSignatures,
  GiB,
  MAGIC,
  readSuperblockBytes,
  Superblock,
  storeSuperblock,
  superblockCopies,
  superblockPosition,
} from "@btrfs-toolbox/core";
import { openDevice } from "@btrfs-toolbox/host";
import { expect, test } from "vitest";
import { defer } from "../support/cleanup.ts";
import { Drive, PowerCut, ZONE } from "./drive.ts";

const entry = (generation) => Superblock.encode({ magic: MAGIC, generation: BigInt(generation) });
const newest = (device, copy = 0) => Number(Superblock.get.generation(readSuperblockBytes(device, copy)));

function open(options) {
  const drive = new Drive({ capacity: 3 * 4096, ...options });
  const device = openDevice(drive.path, { writable: true });
  defer(() => device.close());
  return { drive, device };
}

test("the log fills two zones in turn, and a cut at any step leaves the newest entry", () => {
  const { drive, device } = open();
  const positions = [];
  for (let generation = 1; generation <= 13; generation++) {
    for (let steps = 0; newest(device) !== generation; steps++) {
      expect(newest(device)).toBe(generation - 1);
      drive.cutAt = drive.operations + Math.min(steps, 1);
      try {
        storeSuperblock(device, 0, entry(generation));
      } catch (error) {
        if (!(error instanceof PowerCut)) throw error;
      }
    }
    positions.push(superblockPosition(device, 0));
    expect(findSignatures(device)).toMatchObject([{ type: "btrfs", position: positions.at(-1) + 64 }]);
  }
  const round = [0, 4096, 8192, ZONE, ZONE + 4096, ZONE + 8192];
  expect(positions).toEqual([...round, ...round, 0]);
});

test("spare logs lie at 512 GiB and 4 TiB, where both of their zones do", () => {
  const zones = (4096 * GiB) / ZONE;
  expect(superblockCopies(open({ zones: zones + 1 }).device)).toEqual([0, 1]);
  const { device } = open({ zones: zones + 2 });
  expect(superblockCopies(device, 512 * GiB)).toEqual([0]);
  for (const copy of superblockCopies(device)) storeSuperblock(device, copy, entry(copy + 1));
  expect([0, 1, 2].map((copy) => [superblockPosition(device, copy), newest(device, copy)])).toEqual([
    [0, 1],
    [512 * GiB, 2],
    [4096 * GiB, 3],
  ]);
  eraseSuperblock(device, 1);
  expect(newest(device, 1)).toBe(0);
});

test("in a conventional zone the superblock stays at its start", () => {
  const { device } = open({ conventional: 2 });
  for (const generation of [1, 2]) storeSuperblock(device, 0, entry(generation));
  expect([superblockPosition(device, 0), newest(device)]).toEqual([0, 2]);
});

test("two partly written zones are damage, which the next superblock mends", () => {
  const { device } = open();
  for (const position of [0, ZONE]) device.write(entry(1), position);
  expect(() => newest(device)).toThrow("are not a log");
  expect(findSignatures(device)).toMatchObject([{ type: "btrfs" }]);
  storeSuperblock(device, 0, entry(2));
  expect(newest(device)).toBe(2);
});
