import { expect, test } from "vitest";
import { RECORDED_FILESYSTEMS, recordedDevices, reserveRecorded } from "../support/corpus.ts";
import { kernelScrub, whileMounted } from "../support/kernel.ts";
import { manifest } from "../support/manifest.ts";
import { describeWith } from "../support/needs.ts";
import { plainTree } from "../support/trees.ts";
import { bothCheckers, on } from "./images.ts";

describeWith(["corpus", "kernel", "reference", "getfattr"], "filesystems that Linux wrote and balanced", () => {
  test.each(RECORDED_FILESYSTEMS)("%s survives a snapshot, a put, an rm and a subvolume delete", async (name) => {
    reserveRecorded(name);
    const images = recordedDevices(name);
    const tree = plainTree();
    // The kernel makes up the times of the directory that a nested subvolume leaves in a snapshot.
    const kept = (top) => ["snapshots/2", "writable"].map((path) => manifest(`${top}/${path}`, { skip: ["nested"] }));
    const before = whileMounted(images, kept, { options: ["ro"] });
    await on(images, "subvolume", "snapshot", "/writable", "/again");
    await on(images, "put", "--compress", "zstd", tree, "/again/new");
    await on(images, "rm", "-r", "/again/tree");
    await bothCheckers(images);
    await on(images, "subvolume", "delete", "-R", "/snapshots/1", "/home");
    await bothCheckers(images);
    whileMounted(images, (top) => {
      expect(kept(top)).toEqual(before);
      expect(manifest(`${top}/again/new`)).toEqual(manifest(tree));
      kernelScrub(top);
    });
  });
});
