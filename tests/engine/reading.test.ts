import { createHash } from "node:crypto";
import { FileReader, joinPath, pathFromTop, readInode, resolvePath } from "@btrfs-toolbox/core";
import { expect, test } from "vitest";
import { RECORDED_FILESYSTEMS, recordedDevices, recordedText } from "../support/corpus.ts";
import { openForTest } from "../support/engine.ts";
import { describeWith } from "../support/needs.ts";

const LOSABLE = { "raid1-xxhash": 1, "raid10-blake2-squota": 1, "raid6-sha256": 2 };

function* withoutSome(devices, count) {
  if (count === 0) yield devices;
  else
    for (const lost of devices)
      yield* withoutSome(
        devices.filter((device) => device !== lost),
        count - 1,
      );
}

describeWith(["corpus"], "filesystems that Linux wrote", () => {
  test.each(RECORDED_FILESYSTEMS)(
    "%s gives the recorded files, with as many devices lost as it bears",
    async (name) => {
      const lines = recordedText(`compat/${name}/home.manifest.xz`).matchAll(
        /^'\.\/([\w/.-]+)' -\S+ \d+ \d+ \S+ (\d+) (\d+) (\w{16})/gm,
      );
      const files = [...lines].filter(([, , , size]) => size > 0 && size < 4e6).filter(([, , links]) => links === "1");
      expect(files.length).toBeGreaterThan(30);
      const devices = recordedDevices(name);
      for (const present of new Map(
        [devices, ...withoutSome(devices, LOSABLE[name] ?? 0)].map((set) => [`${set}`, set]),
      ).values()) {
        const filesystem = await openForTest(present);
        for (const [, relative, , , digest] of files) {
          const path = joinPath(Buffer.from("home"), Buffer.from(relative));
          const id = resolvePath(filesystem, path);
          const contents = Buffer.alloc(Number(readInode(filesystem, id).size));
          new FileReader(filesystem, id).read(contents, 0n);
          expect(createHash("sha1").update(contents).digest("hex").slice(0, 16), relative).toBe(digest);
          expect(pathFromTop(filesystem, id)).toEqual(path);
        }
      }
    },
  );
});
