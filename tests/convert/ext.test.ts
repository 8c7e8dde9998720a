import { readFileSync, rmSync, statSync } from "node:fs";
import { join } from "node:path";
import { GiB, MiB, sliceDevice } from "@btrfs-toolbox/core";
import { expect, test } from "vitest";
import { scratchDirectory } from "../support/cleanup.ts";
import { referenceCheck, whileMounted } from "../support/kernel.ts";
import { manifest } from "../support/manifest.ts";
import { describeWith } from "../support/needs.ts";
import { noise } from "../support/random.ts";
import { mustRun, REFERENCE } from "../support/run.ts";
import { convert, expectBtrfs, expectRefusal, roundTrip, SAVED } from "./judge.ts";
import {
  DEBUGFS,
  E2FSCK,
  FORENSICS_SAMPLE,
  fillExt,
  inExt,
  MKE2FS,
  makeExt,
  openForReading,
  put,
  readerManifest,
  unpackImage,
  variety,
} from "./sources.ts";

const shell = (script, cwd) => mustRun("sh", ["-ec", script], { cwd });

/** Deletes the saved subvolume, defragments and balances, as the manual advises. */
function followUp(image, expected) {
  whileMounted(image, (top) => {
    mustRun(REFERENCE.btrfs, ["subvolume", "delete", "-c", join(top, "ext2_saved")]);
    mustRun(REFERENCE.btrfs, ["filesystem", "sync", top]);
    mustRun(REFERENCE.btrfs, ["subvolume", "sync", top]);
    mustRun(REFERENCE.btrfs, ["filesystem", "defragment", "-r", "-f", "-t", "32M", top]);
    mustRun(REFERENCE.btrfs, ["balance", "start", "--full-balance", top]);
  });
  expectBtrfs(image, expected);
}

/** Fills a filesystem to its last block with files of `size` bytes, and gives their paths. */
function fillUp(top, size) {
  const paths = [];
  const data = noise(size, 0);
  try {
    for (;;) {
      data.writeUInt32LE(paths.length);
      paths.push(put(top, `fill/${paths.length}`, data));
    }
  } catch (error) {
    if (error.code !== "ENOSPC") throw error;
  }
  return paths;
}

describeWith(["kernel", "reference", MKE2FS], "converting ext and rolling back", () => {
  test.each([
    "-t ext2 -I 128",
    "-t ext3",
    "-O inline_data,orphan_file,metadata_csum_seed",
    "-O bigalloc -C 65536",
    "-O meta_bg,^resize_inode,^flex_bg -g 256 -N 4000",
    "-O sparse_super2,^64bit,^metadata_csum,uninit_bg,^huge_file -g 2048",
  ])("%s", async (options) => {
    const image = makeExt(options);
    await roundTrip(image, fillExt(image, variety));
  });

  test("keeps all four times, inode flags and attributes in their own inodes, but not quota files", async () => {
    const image = makeExt("-O ea_inode");
    const describe = (top) =>
      shell("stat -c '%n %x %y %z %w' sizes/* fifo; lsattr -d sizes/0 empty | sed 's/-e*//g'", top);
    const expected = fillExt(image, (top) => {
      variety(top);
      shell(`setfattr -n user.large -v ${"L".repeat(9000)} sizes/1; chattr +iSdA sizes/0; chattr +aD empty`, top);
    });
    const described = inExt(image, describe);
    mustRun("/sbin/tune2fs", ["-O", "quota,project", image]);
    await convert(image);
    referenceCheck(image);
    whileMounted(image, (top) => expect(describe(top)).toBe(described));
    expect(described).toMatch(/1959-12-31 23:59:59.75.*2100-01-01.*SidA sizes\/0\nDa empty/s);
    expectBtrfs(image, expected);
  });

  test("leaves data where it is, shares it with the image, and keeps a valid original there", async () => {
    const image = makeExt();
    const place = (top) => /^ +0: +0\.\. +\d+: +(\d+)/m.exec(mustRun("/sbin/filefrag", ["-sv", join(top, "big")]))[1];
    const expected = fillExt(image, (top) => put(top, "big", noise(MiB, 1)));
    const before = inExt(image, place);
    await roundTrip(image, expected, [], (top) => {
      const saved = join(top, "ext2_saved/image");
      expect(place(top)).toBe(before);
      expect(mustRun("/sbin/filefrag", ["-v", join(top, "big")])).toContain("shared");
      expect(statSync(saved)).toMatchObject({ mode: 0o100400, size: 160 * MiB });
      mustRun(E2FSCK, ["-fn", saved]);
    });
  });

  test("blocks of 64 KiB become sectors of 4 KiB", async () => {
    const tree = scratchDirectory();
    for (const size of [100, 5000, 200_000]) put(tree, `in/${size}`, noise(size, size));
    const image = makeExt(`-b 65536 -O ^has_journal -d ${tree}`);
    await convert(image);
    referenceCheck(image);
    const files = (top) => manifest(join(top, "in"), { seconds: true });
    expect(whileMounted(image, files)).toEqual(files(tree));
  });

  test("ignores what free inodes still hold", async () => {
    const image = makeExt();
    const expected = fillExt(image, (top) => put(top, "file", "x"));
    const stale = ["mode 0100644", "links_count 1", "size 4096", "block[0] 5000"].map((field) => `sif <20> ${field}\n`);
    mustRun(DEBUGFS, ["-w", "-f", "-", image], { input: stale.join("") });
    await convert(image);
    expectBtrfs(image, expected);
  });

  test("steps aside for a file called ext2_saved", async () => {
    const image = makeExt();
    fillExt(image, (top) => put(top, "ext2_saved", "mine"));
    await convert(image);
    whileMounted(image, (top) => expect(readFileSync(join(top, "ext2_saved"), "utf8")).toBe("mine"));
    expect(await convert("-r", image)).toContain("Restoring from:  ext2_saved0/image\n");
  });

  test("a full source is refused with the amount missing, and converts once that is free", async () => {
    const image = makeExt("-m 0 -O ^has_journal -N 400", 80 * MiB);
    const names = inExt(image, (top) => fillUp(top, MiB).map((path) => path.slice(top.length)));
    const refusal = await expectRefusal(image, [], /too little free space: [\d.]+MiB more is needed/);
    await expectRefusal(image, ["--dry-run"], refusal);
    const missing = Math.ceil(/([\d.]+)MiB more/.exec(refusal)[1]);
    expect(missing).toBeLessThan(14);
    // This file lies where btrfs has its second superblock, so it stays.
    const inode = Number(/\t(\d+)\n/.exec(mustRun(DEBUGFS, ["-R", `icheck ${(64 * MiB) / 4096}`, image]))[1]);
    const expected = fillExt(image, (top) => {
      const others = names.map((name) => top + name).filter((path) => statSync(path).ino !== inode);
      expect(others).toHaveLength(names.length - 1);
      for (const path of others.slice(10, 11 + missing)) rmSync(path);
    });
    await roundTrip(image, expected, [], (top) => put(top, "ext2_saved/note", "there is room to write"));
    await convert(image);
    whileMounted(image, (top) => mustRun(REFERENCE.btrfs, ["subvolume", "delete", "-c", join(top, "ext2_saved")]));
    expectBtrfs(image, expected);
  });

  test("a source whose free space is all in small pieces", async () => {
    const image = makeExt("-m 0 -O ^has_journal -N 1000", 80 * MiB);
    const expected = fillExt(image, (top) => {
      const paths = fillUp(top, 160 * 1024);
      shell("sync -f .", top);
      for (const path of paths.filter((_, index) => index % 2)) rmSync(path);
      shell("sync -f .", top);
      put(top, "scattered", noise(6 * MiB, 1));
    });
    await roundTrip(image, expected);
  });

  test("a sparse source of 4 TiB, with data far into it and far into a file", async () => {
    const image = makeExt("-N 600000 -J size=16 -O ^resize_inode,sparse_super2 -G 1024", 4096 * GiB);
    const far = 3000 * GiB;
    const expected = fillExt(image, (top) => {
      for (let index = 0; index < 20; index++) put(top, `${index}/file`, noise(9000, index));
    });
    inExt(image, (top) => put(top, "huge", "end", far));
    await convert(image);
    referenceCheck(image);
    whileMounted(image, (top) => {
      expect(manifest(top, { skip: [...SAVED.skip, "huge"] })).toEqual(expected);
      expect(shell("stat -c %s huge; tail -c 4 huge", top)).toBe(`${far + 3}\n\0end`);
    });
    await convert("-r", image);
    mustRun(E2FSCK, ["-fn", image]);
  });

  test("the follow-up steps work on the result", async () => {
    const image = makeExt("", 600 * MiB);
    const expected = fillExt(image, variety);
    await convert(image);
    followUp(image, expected);
  });
});

describeWith(["kernel", FORENSICS_SAMPLE], "Debian's forensics sample", () => {
  test("reads as the kernel reads it, and is refused for its blocks of 1 KiB", async () => {
    const disk = unpackImage(FORENSICS_SAMPLE);
    await expectRefusal(disk, [], /MBR partition table; .*--partition/);
    await expectRefusal(disk, ["--partition", "1"], /blocks of 1024 bytes/);
    const device = openForReading(disk);
    const ours = readerManifest(sliceDevice(device, MiB, device.size - MiB));
    expect(ours.length).toBeGreaterThan(20);
    expect(ours).toEqual(inExt(disk, (top) => manifest(top), ["ro", `offset=${MiB}`]));
  });
});
