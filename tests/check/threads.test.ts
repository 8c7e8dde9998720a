import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { BlockGroupFlag, hasFlag, locateCopies, MiB } from "@btrfs-toolbox/core";
import { openImage } from "@btrfs-toolbox/host";
import { expect, test } from "vitest";
import { scratchDirectory } from "../support/cleanup.ts";
import { btrfs, mustBtrfs } from "../support/run.ts";

test("with a second thread, every bad sector of every copy is still found", async () => {
  const [top, image] = [scratchDirectory(), join(scratchDirectory(), "disk.img")];
  writeFileSync(join(top, "file"), Buffer.alloc(260 * MiB, "seven b"));
  mustBtrfs(["mkfs", "-d", "dup", "--shrink", "-r", top, image]);
  const filesystem = await openImage([image], { writable: true });
  const { volume } = filesystem;
  const spoiled = [];
  for (const chunk of volume.chunks.filter(({ type }) => hasFlag(type, BlockGroupFlag.DATA))) {
    // Clear of the superblock's copy, and of the chunk's unused end.
    for (
      let logical = chunk.start + 70 * MiB;
      logical < chunk.start + chunk.length - 8 * MiB;
      logical += 3 * MiB + 4096
    ) {
      const copy = spoiled.length % 2;
      volume.writeAt(Buffer.from("!"), locateCopies(chunk, logical)[copy]);
      spoiled.push({ kind: "data-copy", logical, copy });
    }
  }
  filesystem.close();
  expect(spoiled.length).toBeGreaterThan(30);
  const { status, stdout } = btrfs(["--format", "json", "check", "--check-data-csum", image], {
    env: { BTRFS_THREADS: "2" },
  });
  expect(status).toBe(1);
  expect(JSON.parse(stdout).check.findings).toMatchObject(spoiled);
});
