import { readFileSync } from "node:fs";
import {
  BalanceItem,
  DevReplaceItem,
  DiskExtent,
  ItemType,
  makeKey,
  NodeSlot,
  ObjectId,
  TreeId,
  u64,
} from "@btrfs-toolbox/core";
import fc from "fast-check";
import { beforeAll, expect, test } from "vitest";
import { dataAddress, imageOf, inodeAt, kernelImages, shell } from "../files/support.ts";
import { newPath } from "../support/cleanup.ts";
import { damage } from "../support/damage.ts";
import { openForTest } from "../support/engine.ts";
import { inProcess, mustInProcess } from "../support/in-process.ts";
import { describeWith } from "../support/needs.ts";
import { noise } from "../support/random.ts";
import { mustRun, REFERENCE } from "../support/run.ts";

const FS = TreeId.FS_TREE;
const MANY = Object.fromEntries(
  Array.from({ length: 60 }, (_, index) => [`dir/secret-${index}`, noise(300 * index, `${index}`)]),
);
const manyFiles = () => imageOf(MANY, "ln -s dir link", ["-n", "4096"]);
const dump = (...args) => inProcess(["ins", "dump-tree", ...args]);

/** Without what 6.19 prints otherwise than Debian's 6.2. */
const common = (text) =>
  text
    .replace(/^btrfs-progs .*\n/, "")
    .replace(/^\t\t\(\d+ 0x\w+\) /gm, "\t\t")
    .replace(/^metadata_uuid.*\n/gm, "");

describeWith(["kernel", "reference"], "beside Debian's btrfs-progs", () => {
  let image = "";
  let node = 0;

  beforeAll(async () => {
    image = newPath();
    const fill = (top, [device]) => {
      shell(
        `mkdir d; for i in {1..600}; do printf %5000d $i > d/$i; done; sync -f .; rm d/*[02468]
         for i in {1..40}; do ${REFERENCE.btrfs} -q subvolume snapshot . s$i; touch s$i/d/1; done
         ${REFERENCE.btrfs} quota enable .; ${REFERENCE.btrfs} quota rescan -w .
         exec 3> orphan; rm orphan; sync -f .; echo logged > d/new; sync d/new d
         cp --sparse=always "$(losetup -nO BACK-FILE ${device})" ${image}`,
        top,
      );
    };
    kernelImages(fill, { mkfs: ["-n", "4096"] });
    node = (await openForTest(image)).tree(FS).root.bytenr;
  });

  test("the image has the items that it is for", async () => {
    const { stdout } = await dump(image);
    for (const line of [
      "log root tree",
      "dir log end",
      "orphan item",
      "free space bitmap",
      "TREE_BLOCK_REF",
      "QGROUP_STATUS",
    ]) {
      expect(stdout.includes(line), line).toBe(true);
    }
  });

  test.each([
    ...[
      "",
      "-e",
      "-d",
      "-r",
      "-R",
      "-u",
      "-t root",
      "-t CHUNK_TREE",
      "-t 5 --dfs",
      "-t TREE_LOG",
      "-t 5 --hide-names",
      "-t 7 --csum-items --csum-headers",
      "-b NODE",
      "-b NODE --follow",
      "-b NODE --follow --dfs",
    ].map((options) => `dump-tree ${options}`),
    ...["", "-fa", "-s 1", "-i 1", "-s 2", "-s 67108864", "--bytenr 65536", "-F --bytenr 4096"].map(
      (options) => `dump-super ${options}`,
    ),
  ])("%s", async (line) => {
    const args = ["inspect-internal", ...line.replace("NODE", node).trim().split(" "), image];
    expect(common(await mustInProcess(args))).toBe(common(mustRun(REFERENCE.btrfs, args)));
  });

  test.each(["", "-a", "-o 5 -l 1", "-o 3 -a", "-o 9", "-a -g 9"])("btrfs-find-root %s", async (line) => {
    const args = [...line.split(" ").filter(Boolean), image];
    expect(await mustInProcess(args, { program: "btrfs-find-root" })).toBe(mustRun("/bin/btrfs-find-root", args));
  });

  test("tree-stats", async () => {
    const args = ["inspect-internal", "tree-stats", "-b", image];
    const figures = (text) =>
      text.match(/^\t+(Total (size|seeks|clusters|disk)|Inline|\w+ seeks|M.. cluster|Levels).*/gm);
    const ours = await mustInProcess(args);
    expect(figures(ours)).toEqual(figures(mustRun(REFERENCE.btrfs, args)));
    const one = await mustInProcess([...args, "-t", "fs"]);
    const counts = [...one.matchAll(/\d+ - +\d+: +(\d+)/g)].reduce((total, [, count]) => total + Number(count), 0);
    expect(one).toMatch(new RegExp(`^Calculating size of tree \\(5\\)\n[^]*Total seeks: ${counts}\n`));
  });
});

describeWith(["reference"], "btrfs-map-logical", () => {
  test("it maps as Debian's does, and copies the bytes out", async () => {
    const data = noise(40960, "data");
    const image = imageOf({ data }, "", ["-d", "dup"]);
    const start = dataAddress(await openForTest(image), "data");
    const map = (...args) => inProcess([...args, image], { program: "btrfs-map-logical" });
    const range = ["-l", start + 4096, "-b", 8192];
    expect((await map(...range)).stdout).toBe(mustRun("/bin/btrfs-map-logical", [...range, image]));
    const file = newPath();
    await damage(image, (editor) => editor.flip(start + 4096, [0]));
    await map(...range, "-c", "2", "-o", file);
    expect(readFileSync(file)).toEqual(data.subarray(4096, 12288));
    expect((await map(...range, "-c", "1", "-o", "-")).bytes[0]).toBe(~data[4096] & 255);
    expect((await map(...range, "-c", "3")).stderr).toContain("has no copy 3");
    expect((await map(...range, "-o", image)).stderr).toContain("is the source too");
    expect(await map("-l", "5")).toMatchObject({ status: 1, stderr: "ERROR: no extent found at range [5,16389)\n" });
  });
});

describeWith(["reference"], "dumps", () => {
  test("JSON has the blocks and items of the text, and --hide-names hides in both", async () => {
    const image = manyFiles();
    const text = (await dump(image)).stdout;
    const { trees } = JSON.parse((await dump("--format=json", image)).stdout);
    const items = trees.flatMap(({ blocks }) => blocks).flatMap(({ items = [] }) => items);
    expect(items).toHaveLength(text.match(/^\titem /gm).length);
    expect(items.find(({ data }) => data.entries?.[0].name === "link")).toMatchObject({
      key: { objectid: 256, typeName: "DIR_ITEM" },
      data: { entries: [{ type: "SYMLINK", nameLength: 4 }] },
    });
    for (const format of ["text", "json"])
      expect((await dump("--hide-names", `--format=${format}`, image)).stdout).not.toMatch(/secret|default/);
    const { superblocks } = JSON.parse(await mustInProcess(["ins", "dump-super", "-fa", "--format=json", image]));
    expect(superblocks).toMatchObject(
      [65536, 2 ** 26].map((bytenr) => ({
        bytenr,
        nodeSize: 4096,
        checksum: { matches: true },
        devItem: { devid: 1 },
        systemChunks: [{ stripeCount: 2 }],
      })),
    );
  });

  test("an unfinished balance and replacement are shown", async () => {
    const image = imageOf({});
    await damage(image, (editor) => {
      const balance = BalanceItem.encode({ flags: 7n, data: { usage: (9n << 32n) | 2n } });
      editor.putItem(TreeId.ROOT_TREE, makeKey(ObjectId.BALANCE, ItemType.TEMPORARY_ITEM), balance);
      editor.putItem(
        TreeId.DEV_TREE,
        makeKey(0, ItemType.DEV_REPLACE),
        DevReplaceItem.encode({ sourceDevid: 1n, state: 1n }),
      );
    });
    expect(common((await dump("-t", "root", image)).stdout)).toBe(
      common(mustRun(REFERENCE.btrfs, ["ins", "dump-tree", "-t", "root", image])),
    );
    expect((await dump("-d", image)).stdout).toContain(
      "src devid 1 cursor left 0 cursor right 0 mode ALWAYS\n\t\tstate STARTED ",
    );
  });

  test("damage is shown, not refused", async () => {
    const image = manyFiles();
    await damage(image, (editor) => {
      const inode = inodeAt(editor.filesystem, "dir/secret-59");
      editor.editItem(FS, makeKey(inode, ItemType.EXTENT_DATA), (data) =>
        u64.write(data, DiskExtent.offsetOf.diskBytenr, 2n ** 63n),
      );
      editor.putItem(FS, makeKey(inode, ItemType.INODE_ITEM), Buffer.of(0xab));
      editor.flip(editor.filesystem.tree(TreeId.DEV_TREE).root.bytenr + 2000);
    });
    const shown = await dump(image);
    expect(shown.stdout).toContain("disk byte 9223372036854775808 nr");
    expect(shown.stdout).toContain("damaged: the item has 1 bytes, not 160\n\t\tbytes ab\n");
    expect(shown.stdout).toContain("dev extent chunk_tree 3");
    expect([shown.status, shown.stderr]).toEqual([
      0,
      expect.stringMatching(/^WARNING: .*wrong checksum\nWARNING: .*not 160\n$/),
    ]);

    await damage(image, (editor) => editor.setSuperblock({ systemChunkArraySize: 20, label: Buffer.from("a\x1bb") }));
    const superblock = await inProcess(["ins", "dump-super", "-f", image]);
    expect(superblock).toMatchObject({
      stdout: expect.stringContaining("label\t\t\ta.b\n"),
      stderr: expect.stringContaining("no whole chunk"),
    });
  });

  test("a loop and an impossible pointer are errors, and the dump goes on", async () => {
    const image = manyFiles();
    await damage(image, (editor) => {
      const { bytenr } = editor.filesystem.tree(FS).root;
      editor.editBlock(bytenr, (node) => {
        NodeSlot.set.child(node.bytes, node.slotStart(0), bytenr);
        u64.write(node.bytes, node.slotStart(1) + NodeSlot.offsetOf.child, 2n ** 60n);
      });
    });
    const { status, stdout, stderr } = await dump(image);
    expect(stderr).toMatch(/ERROR: .*more than once\nERROR: cannot read block 1152921504606846976/);
    expect([status, stdout]).toEqual([1, expect.stringContaining("data reloc tree key")]);
  });

  test("whatever bytes of the metadata are changed, every reading command ends with a message at worst", async () => {
    const original = manyFiles();
    const image = newPath();
    const blocks = [...(await dump(original)).stdout.matchAll(/^(?:leaf|node) (\d+) flags/gm)].map(([, bytenr]) =>
      Number(bytenr),
    );
    const change = fc.tuple(fc.constantFrom(...blocks), fc.nat(2 ** 30), fc.constantFrom(0, 1, 0x20, 0x7f, 0xff));
    const property = fc.asyncProperty(
      fc.array(change, { minLength: 4, maxLength: 40, size: "max" }),
      async (changes) => {
        mustRun("cp", ["--sparse=always", original, image]);
        await damage(image, (editor) => {
          for (const [bytenr, pick, byte] of changes) {
            editor.editBlock(bytenr, ({ bytes }) => bytes.fill(byte, pick % 4093, (pick % 4093) + 1 + (pick % 3)));
          }
        });
        const to = newPath();
        for (const args of [
          ["ins", "dump-tree"],
          ["ins", "dump-tree", "--format=json"],
          ["ins", "tree-stats"],
          ["ls", "-lR", "--image"],
          ["get", "/", to, "--image"],
          ["get", "--tar", "/", "--image"],
        ]) {
          expect((await inProcess([...args, image])).stderr).not.toContain("internal error");
        }
        expect((await inProcess(["restore", "-iSsxo", image, to])).stderr).not.toContain("internal error");
      },
    );
    await fc.assert(property, { seed: 1, numRuns: Number(process.env.FUZZ_RUNS ?? 12), endOnFailure: true });
  });
});
