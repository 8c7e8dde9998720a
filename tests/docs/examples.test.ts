// Runs the shell examples of every page, in order, in a scratch directory that has what the page takes for granted.
import { mkdirSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { MKE2FS } from "../convert/sources.ts";
import { defer, scratchDirectory } from "../support/cleanup.ts";
import { damage } from "../support/damage.ts";
import { mustInProcess } from "../support/in-process.ts";
import { attachLoop, blankImage, mount } from "../support/kernel.ts";
import { describeWith } from "../support/needs.ts";
import { noise } from "../support/random.ts";
import { mustRun, PROJECT, run } from "../support/run.ts";
import { examplesIn, PAGES } from "./pages.ts";

const SIZE = 2 ** 30;

/** The other machine is this one, and the container is `rootfs`. */
const PRELUDE = `set -exo pipefail
ssh() { shift; "$@"; }
docker() { tar -C rootfs -c .; }
`;

class Scene {
  directory = scratchDirectory();
  /** What stands in for a word of the page. A repair that is not forced waits ten seconds. */
  standIns = new Map([["--repair", "--repair --force"]]);

  constructor() {
    for (const folder of ["rootfs/etc", "rootfs/home/me", "rootfs/system", "rootfs/opt", "config"])
      mkdirSync(this.at(folder), { recursive: true });
    for (const file of ["rootfs/etc/fstab", "rootfs/home/me/notes", "config/settings", "update.bin"])
      writeFileSync(this.at(file), noise(9000));
  }

  at = (name) => `${this.directory}/${name}`;
  blank = (name) => blankImage(SIZE, this.directory, name);
  in = (name, ...args) => mustInProcess(["--image", this.at(name), ...args]);

  async made(...names) {
    const paths = names.map(this.blank);
    await mustInProcess(["mkfs", "-r", this.at("rootfs"), "--subvol", "home", "--subvol", "system", ...paths]);
    return paths[0];
  }

  /** Two snapshots of /home. */
  async withSnapshots(name) {
    const path = await this.made(name);
    await this.in(name, "mkdir", "/snap", "/snapshots", "/backup");
    for (const number of [1, 2]) await this.in(name, "subvolume", "snapshot", "-r", "/home", `/snap/${number}`);
    return path;
  }

  async mounted() {
    this.standIns.set("/mnt", mount(await this.withSnapshots("mounted.img")).path);
  }

  /** A file in place of each of these devices. */
  devices(...paths) {
    for (const [index, path] of paths.entries()) this.standIns.set(path, this.blank(`device-${index}`));
  }

  run(example) {
    const script = example.replace(
      /(?<=\s)(\/mnt|\/dev\/\w+|\d{8}\b|--repair)/g,
      (word) => this.standIns.get(word) ?? word,
    );
    // Tests may run as root: a path of this machine's own must never be acted on.
    for (const command of script.replace(/#.*/g, "").split(/[|\n]/)) {
      const known = [...this.standIns.values()];
      const foreign = command
        .split(/\s+/)
        .filter((word) => /^\//.test(word) && !known.some((one) => word.startsWith(one)));
      const isInImage = (word) => command.includes("--image") && !/^\/(dev|mnt)\b/.test(word);
      expect(
        foreign.filter((word) => !isInImage(word)),
        `nothing stands in for these, in '${command}'`,
      ).toEqual([]);
    }
    mustRun("bash", ["-c", PRELUDE + script], {
      cwd: this.directory,
      env: { PATH: `${PROJECT}bin:${process.env.PATH}:/sbin` },
    });
  }
}

/** By page. `order` is for examples that are alternatives. */
const SCENES = {
  "building-images": { prepare: (scene) => scene.devices("/dev/sdb", "/dev/sdc"), order: [0, "rm root.img", 1] },
  "changing-images": { prepare: (scene) => scene.made("disk.img") },
  checking: { prepare: async (scene) => [await scene.made("disk.img"), await scene.made("a.img", "b.img")] },
  converting: {
    needs: ["kernel", MKE2FS],
    prepare(scene) {
      const [image, top] = [blankImage(SIZE / 2), scratchDirectory()];
      mustRun(MKE2FS, ["-q", "-t", "ext4", "-b", "4096", "-d", scene.at("rootfs"), image]);
      scene.standIns.set("/dev/sdb1", attachLoop(image).path).set("/mnt", top);
      defer(() => run("umount", [top]));
      // It would not run without a terminal to ask at.
      scene.prelude = 'e2fsck() { command e2fsck -p "$@"; }\n';
    },
    order: [0, 1, 0, 2],
  },
  devices: {
    needs: ["kernel"],
    async prepare(scene) {
      scene.standIns.set("/dev/sdb", attachLoop(scene.blank("added.img")).path);
      await scene.mounted();
      for (const name of ["a.img", "disk.img"]) await scene.made(name);
      scene.blank("b.img");
    },
  },
  quotas: { needs: ["kernel"], prepare: (scene) => scene.mounted() },
  "reading-images": {
    needs: ["zstd"],
    async prepare(scene) {
      scene.standIns.set("/dev/sdb1", await scene.made("disk.img"));
      const [, root] = /^root\s+(\d+)/m.exec(
        await mustInProcess(["inspect-internal", "dump-super", scene.at("disk.img")]),
      );
      scene.standIns.set("30572544", root);
      await scene.in("disk.img", "rm", "/etc/fstab");
      await scene.in("disk.img", "put", scene.at("rootfs/etc/fstab"), "/etc");
    },
  },
  recovery: {
    async prepare(scene) {
      await damage([await scene.made("disk.img")], (image) => image.flip(image.filesystem.superblock.root + 200, [1]));
      await scene.made("a.img", "b.img");
      scene.standIns.set("/dev/sdb1", scene.at("a.img"));
    },
  },
  "send-and-receive": {
    needs: ["kernel"],
    async prepare(scene) {
      await scene.mounted();
      await scene.withSnapshots("disk.img");
      await scene.made("backup.img");
      scene.run("btrfs send /mnt/snap/1 | btrfs --image backup.img receive /");
    },
  },
  space: { needs: ["kernel"], prepare: (scene) => scene.mounted() },
  subvolumes: { needs: ["kernel"], prepare: async (scene) => [await scene.mounted(), await scene.made("root.img")] },
  zoned: { prepare: (scene) => scene.devices("/dev/nvme0n2") },
};

for (const page of PAGES) {
  const prompted = examplesIn(page, "").flatMap((block) => block.match(/(?<=^\$ ).*/gm) ?? []);
  // Those that start with make would build and test the checkout: see tests/command/install.test.ts.
  const examples = [...examplesIn(page, "sh"), ...prompted].filter((example) => !/^make\b/.test(example));
  const { needs = [], prepare, order = [...examples.keys()] } = SCENES[/([\w-]+)\.md/.exec(page)[1]] ?? {};
  if (examples.length === 0) continue;
  describeWith(needs, page, () => {
    test("has examples that run", async () => {
      expect(order).toEqual(expect.arrayContaining([...examples.keys()]));
      const scene = new Scene();
      await prepare?.(scene);
      for (const step of order) scene.run((scene.prelude ?? "") + (examples[step] ?? step));
    });
  });
}
