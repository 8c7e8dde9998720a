import { openSource } from "@btrfs-toolbox/convert";
import { BtrfsError, MiB, Mode, modeType, OverlayDevice, RangeSet, readBytes } from "@btrfs-toolbox/core";
import { expect, test } from "vitest";
import { describeWith } from "../support/needs.ts";
import { seededRandom } from "../support/random.ts";
import { mustRun } from "../support/run.ts";
import { fillExt, MKE2FS, makeExt, openForReading, put, readerManifest, recordedReiserfs, variety } from "./sources.ts";

/** The used bytes, from the free blocks that dumpe2fs lists for each group. */
function usedByDumpe2fs(image) {
  const dump = mustRun("/sbin/dumpe2fs", [image]);
  const field = (name) => Number(new RegExp(`^${name}: +(\\d+)`, "m").exec(dump)?.[1]);
  const [block, cluster] = [field("Block size"), field("Cluster size") || field("Block size")];
  const used = new RangeSet([[0, field("Block count") * block]]);
  for (const [, list] of dump.matchAll(/^ {2}Free blocks: (.+)$/gm)) {
    for (const [, first, last = first] of list.matchAll(/(\d+)(?:-(\d+))?/g))
      used.remove(first * block, last * block + cluster);
  }
  return [...used];
}

describeWith([MKE2FS], "the blocks that ext uses", () => {
  test.each([
    "-g 1024",
    "-t ext2 -r 0 -g 1024",
    "-b 1024 -g 1024",
    "-b 1024 -O meta_bg,^resize_inode -g 512",
    "-O meta_bg,^resize_inode,^flex_bg -g 256 -N 4000",
    "-O meta_bg,^resize_inode,^sparse_super,^64bit -g 256 -N 4000",
    "-O sparse_super2,^metadata_csum,uninit_bg,^flex_bg -g 2048",
    "-O bigalloc -C 16384 -g 512",
    "-b 1024 -O bigalloc -C 4096",
    "-b 65536 -g 256 -O ^has_journal",
  ])("are those that dumpe2fs lists, with %s", (options) => {
    const image = makeExt(options);
    expect([...openSource(openForReading(image)).used]).toEqual(usedByDumpe2fs(image));
  });
});

describeWith(["kernel", MKE2FS], "reading ext", () => {
  test("follows block numbers through all three levels", () => {
    const image = makeExt("-t ext3 -b 1024", 40 * MiB);
    const expected = fillExt(image, (top) => {
      variety(top);
      put(top, "triple", "far", 66 * MiB);
    });
    expect(readerManifest(openForReading(image))).toEqual(expected);
  });
});

function readEverything(file) {
  const type = modeType(file.attributes.mode);
  file.xattrs();
  if (type === Mode.SYMLINK) file.linkTarget();
  if (type === Mode.DIR) for (const entry of file.entries()) readEverything(entry.open());
  if (type !== Mode.FILE) return;
  const contents = file.contents();
  for (const { offset } of contents.ranges()) contents.read(Buffer.alloc(1), offset);
}

/** Changes bytes among those that the reader looks at. Gives how many of the damaged copies were refused. */
function fuzz(image, rounds) {
  const device = openForReading(image);
  const blocks = new Set();
  const read = (into, position) => {
    if (into.length >= 1024) blocks.add(position);
    device.read(into, position);
  };
  readEverything(openSource({ name: "recorder", size: device.size, read }).root);
  const filled = [...blocks].flatMap((start) =>
    [...readBytes(device, start, 1024).entries()].flatMap(([at, byte]) => (byte ? [start + at] : [])),
  );
  const random = seededRandom(1);
  const pick = (values) => values[Math.floor(random() * values.length)];
  let refused = 0;
  for (let round = 0; round < rounds; round++) {
    const damaged = new OverlayDevice(device);
    for (let count = 0; count < 8; count++) {
      damaged.write(Buffer.from([pick([0, 1, 2, 0x80, 0xff, random() * 256])]), pick(filled) + pick([0, 0, 1, 2]));
    }
    try {
      readEverything(openSource(damaged).root);
    } catch (error) {
      expect(error, error.stack).toBeInstanceOf(BtrfsError);
      refused++;
    }
  }
  return refused;
}

describeWith(["kernel", MKE2FS], "damage ends in a clear error", () => {
  test.each(["-t ext2", "-O ^metadata_csum,inline_data,ea_inode"])("in ext with %s", (options) => {
    const image = makeExt(options, 32 * MiB);
    fillExt(image, variety);
    expect(fuzz(image, 60)).toBeGreaterThan(10);
  });

  test("in reiserfs", () => expect(fuzz(recordedReiserfs(), 60)).toBeGreaterThan(10));
});
