import { describe, expect, test } from "vitest";
import { ownCheck } from "../../../../tests/support/check.ts";
import { defer } from "../../../../tests/support/cleanup.ts";
import { blankImage } from "../../../../tests/support/kernel.ts";
import { openDevice } from "../../../host/src/index.ts";
import { loadChecksum } from "../checksum/index.ts";
import { systemClock } from "../clock.ts";
import { CompatRo, Incompat, Mode, Profiles } from "../format/index.ts";
import { MiB } from "../numbers.ts";
import { buildFilesystem, commitFilesystem } from "./builder.ts";
import { emptyDirectory } from "./listing.ts";
import { SPOOL_PAGE, Spool } from "./spool.ts";
import { LeafPacker } from "./tree-writer.ts";

test("a spool gives back what went to its file", () => {
  const spool = new Spool(SPOOL_PAGE);
  defer(() => spool.close());
  const positions = Array.from({ length: 300 }, (_, index) => {
    const at = spool.reserve(50_000);
    expect(spool.page.readUInt32LE(at)).toBe(0);
    spool.page.writeUInt32LE(index, at);
    return spool.length - 50_000;
  });
  const read = (position) => spool.pageAt(position).readUInt32LE(position % SPOOL_PAGE);
  expect(positions.map(read)).toEqual([...positions.keys()]);
  expect(positions.toReversed().map(read)).toEqual([...positions.keys()].reverse());
});

test("items spread over exactly the leaves that were planned", () => {
  const counts = [];
  const packer = new LeafPacker(4096, { items: 5, leaves: 3, onLeaf: (_, slots) => counts.push(slots) });
  for (let index = 0; index < 5; index++) packer.add(index, 1, 0, 10);
  packer.endLeaf();
  expect(counts).toEqual([3, 1, 1]);
});

describe("trees of three levels", () => {
  const directory = emptyDirectory(systemClock.now());
  const comb = (teeth) => ({
    ...directory,
    attributes: { ...directory.attributes, mode: Mode.FILE | 0o644, size: BigInt(teeth * 8192) },
    contents: () => ({
      ranges: () => Array.from({ length: teeth }, (_, index) => ({ offset: BigInt(index * 8192), length: 4096 })),
      read: (into) => into.fill(1),
      close() {},
    }),
  });

  test.each([
    ["a directory of 8,000 entries", 8000, 0, false],
    ["a file of 8,000 extents", 1, 8000, false],
    ["an extent of 8,000 references", 1, 8000, true],
  ])("hold %s", async (_, files, teeth, dedupe) => {
    const image = blankImage(100 * MiB);
    const device = openDevice(image, { writable: true });
    const settings = {
      members: [{ device, uuid: crypto.randomUUID(), size: device.size }],
      fsid: crypto.randomUUID(),
      nodeSize: 4096,
      sectorSize: 4096,
      checksum: await loadChecksum(0),
      incompat: Incompat.NO_HOLES,
      compatRo: CompatRo.FREE_SPACE_TREE,
      dataProfile: Profiles.single,
      metadataProfile: Profiles.single,
      clock: systemClock,
      dedupe,
    };
    const entries = Array.from({ length: files }, (_, index) => ({
      name: Buffer.from(`${index}`),
      open: () => comb(teeth),
    }));
    const built = buildFilesystem(settings, { ...directory, entries: () => entries });
    commitFilesystem(settings, built);
    device.close();
    expect(built.superblocks[0].backups[0].fsRootLevel).toBe(2);
    expect(built).toMatchObject({ inodes: files + 1, dataBytes: (dedupe ? 1 : teeth) * 4096 });
    await ownCheck([image]);
  });
});
