import * as fs from "node:fs";
import { join } from "node:path";
import { Compression, compress, findPath, findSubvolume, listDirectory, TOP_DIRECTORY } from "@btrfs-toolbox/core";
import { openImage } from "@btrfs-toolbox/host";
import { describe, expect, test } from "vitest";
import { defer, scratchDirectory } from "../support/cleanup.ts";
import { inProcess } from "../support/in-process.ts";
import { mount, referenceCheck } from "../support/kernel.ts";
import { describeWith } from "../support/needs.ts";
import { forEachPowerCut, recordWrites } from "../support/power-cut.ts";
import { btrfs, mustRun } from "../support/run.ts";
import { contentsOf, debian, makeDirectory, newImage, newMount, ours, streamOf, UUID } from "./support.ts";

const SECOND = UUID.replace(/1/g, "9");
const subvol = (...operations) => streamOf([{ op: "subvol", path: "one" }, ...operations]);
const snapshot = (...operations) =>
  streamOf([{ op: "snapshot", path: "two", uuid: SECOND, parentUuid: UUID, parentCtransid: 1n }, ...operations]);
const file = (path, data) => [
  { op: "mkfile", path },
  { op: "write", path, offset: 0n, data },
];
const clone = (path, from, length, more) => ({ op: "clone", path, from, length, offset: 0n, fromOffset: 0n, ...more });
const at = (seconds) => ({ seconds, nanoseconds: 5 });
const times = (path, seconds) => ({ op: "utimes", path, atime: at(seconds), mtime: at(seconds), ctime: at(seconds) });
const isReceived = (path) => /Received UUID:\s+\w.*Flags:\s+readonly/s.test(debian(["subvolume", "show", path]));
const isUnmarked = (path) => /Received UUID:\s+-.*Flags:\s+-/s.test(debian(["subvolume", "show", path]));

/** `look` gives a mount that shows the result. */
const DESTINATIONS = {
  mounted() {
    const { path } = newMount();
    return { receive: (input, ...args) => inProcess(["receive", ...args, path], { input }), look: () => path };
  },
  image() {
    const image = newImage();
    return {
      receive: (input, ...args) => inProcess(["--image", image, "receive", ...args, "/"], { input }),
      look: () => referenceCheck(image) && mount(image).path,
    };
  },
};

describeWith(["kernel", "reference", "getfattr"], "receive", () => {
  describe.each(Object.entries(DESTINATIONS))("%s", (kind, makeDestination) => {
    test("keeps capabilities, set-id bits and the top directory's times, and announces as scripts expect", async () => {
      const { receive, look } = makeDestination();
      const capability = Buffer.from("0100000200200000000000000000000000000000", "hex");
      const first = subvol(
        times("", 1000n),
        ...file("f", "x"),
        { op: "set_xattr", path: "f", name: "security.capability", value: capability },
        { op: "chown", path: "f", uid: 5n, gid: 5n },
        { op: "chmod", path: "f", mode: 0o6755n },
      );
      const second = snapshot({ op: "chown", path: "f", uid: 6n, gid: 6n }, ...file("g", "y"));
      const result = await receive(Buffer.concat([first, second]));
      expect(result).toMatchObject({ status: 0, stderr: "At subvol one\n", stdout: "At snapshot two\n" });
      const top = look();
      for (const [name, uid] of Object.entries({ one: 5, two: 6 })) {
        const [mtime, , line] = contentsOf(join(top, name));
        expect(mtime).toBe(1000_000_000_005n);
        expect(line).toMatch(new RegExp(`^"f" 106755 ${uid} ${uid} .* security.capability=`));
        expect(isReceived(join(top, name))).toBe(true);
      }
    });

    test("copies what cannot be cloned, decompresses what cannot be stored, and allocates", async () => {
      const { receive, look } = makeDestination();
      const text = Buffer.alloc(20_000, "0123456789");
      const encoded = (path, offset, compression, data) =>
        [
          { op: "mkfile", path },
          { op: "encoded_write", path, offset, length: 8192n, decodedLength: 20_000n, decodedOffset: 4096n },
        ].map((operation) => ({ ...operation, compression, encryption: 0, data }));
      const zstd = compress({ type: Compression.ZSTD, level: 0 }, text, 4096);
      const stream = subvol(
        ...file("source", text),
        { op: "mkfile", path: "copy" },
        clone("copy", "source", 100n, { fromOffset: 3n }),
        clone("copy", "copy", 50n, { offset: 100n }),
        ...encoded("aligned", 0n, 2, zstd),
        ...encoded("unaligned", 1n, 2, zstd),
        ...encoded("other-sector", 0n, 5, compress({ type: Compression.LZO, level: 0 }, text, 16_384)),
        { op: "fallocate", path: "source", mode: 3, offset: 10n, length: 9000n },
        { op: "fallocate", path: "source", mode: 0, offset: 20_000n, length: 100_000n },
      );
      expect(await receive(stream)).toMatchObject({ status: 0 });
      const top = join(look(), "one");
      const read = (name) => fs.readFileSync(join(top, name), "latin1");
      const part = (from, to) => text.toString("latin1", from, to);
      expect(read("copy")).toBe(part(3, 103) + part(3, 53));
      expect([read("aligned"), read("other-sector")]).toEqual([part(4096, 12_288), part(4096, 12_288)]);
      expect(read("unaligned")).toBe(`\0${part(4096, 12_288)}`);
      expect(read("source")).toBe(part(0, 10) + "\0".repeat(9000) + part(9010) + "\0".repeat(100_000));
      expect(fs.statSync(join(top, "source")).blocks).toBeGreaterThan(200);
    });

    test("lets no path, symlink or clone source lead outside, and goes on under -E 0", async () => {
      const { receive, look } = makeDestination();
      const outside = scratchDirectory();
      const victim = join(outside, "victim");
      fs.writeFileSync(victim, "untouched");
      const before = contentsOf(outside);
      const escapes = [
        ...["../escaped", "/escaped", "dir/../../escaped", "up/escaped", "out/escaped", "a\0b", ""].map((path) => ({
          op: "mkfile",
          path,
        })),
        { op: "write", path: "link", offset: 0n, data: "x" },
        { op: "write", path: "fifo", offset: 0n, data: "x" },
        { op: "truncate", path: "link", size: 0n },
        { op: "chmod", path: "link", mode: 0o777n },
        { op: "chown", path: "out/victim", uid: 9n, gid: 9n },
        { op: "chown", path: "..", uid: 9n, gid: 9n },
        { op: "unlink", path: "out/victim" },
        { op: "rename", path: "file", to: "up/escaped" },
        { op: "link", path: "stolen", existing: "out/victim" },
        clone("file", "link", 9n),
        clone("file", "out/victim", 9n),
        clone("file", "file", 1n, { uuid: SECOND }),
        { op: "write", path: "file", offset: 2n ** 63n, data: "x" },
      ];
      const stream = subvol(
        { op: "mkdir", path: "dir" },
        { op: "mkfifo", path: "fifo", device: 0n, mode: 0n },
        { op: "mkfile", path: "file" },
        ...Object.entries({ up: "..", out: outside, link: victim }).map(([path, target]) => ({
          op: "symlink",
          path,
          target,
        })),
        { op: "chown", path: "link", uid: 9n, gid: 9n },
        times("link", 9n),
        ...escapes,
        // A directory that was open gives way to a symlink.
        ...file("dir/inner", "x"),
        { op: "rename", path: "dir", to: "moved" },
        { op: "rename", path: "out", to: "dir" },
        { op: "mkfile", path: "dir/escaped" },
      );
      const { status, stderr } = await receive(stream, "-q", "-E", "0");
      expect([status, stderr.match(/^ERROR: .* failed: /gm).length]).toEqual([1, escapes.length + 1]);
      const named = await receive(streamOf([{ op: "subvol", path: "../one" }]), "-q");
      expect(named.stderr).toBe("ERROR: subvol ../one failed: '../one' is no name\n");
      const top = look();
      expect(contentsOf(outside)).toEqual(before);
      expect(fs.readdirSync(top)).toEqual(["one"]);
      expect(fs.readdirSync(join(top, "one"))).toEqual(["dir", "fifo", "file", "link", "moved", "up"]);
      expect(isUnmarked(join(top, "one"))).toBe(true);
    });

    test("marks nothing from a stream that is cut, corrupt or without its parent", async () => {
      const { receive, look } = makeDestination();
      const failure = async (stream) => (await receive(stream, "-q")).stderr;
      const second = snapshot(...file("f", "x"));
      expect(await failure(second)).toBe(`ERROR: snapshot two failed: cannot find parent subvolume ${UUID}\n`);
      expect(await receive(Buffer.concat([subvol(), Buffer.from("more")]), "-e")).toMatchObject({ status: 0 });
      expect(await failure(subvol())).toBe("ERROR: subvol one failed: File exists\n");
      const cut = second.length - 10;
      expect(await failure(second.subarray(0, cut))).toBe(
        `ERROR: invalid stream at byte ${cut}: unexpected EOF in stream\n`,
      );
      const corrupt = streamOf([{ op: "subvol", path: "three" }, ...file("f", "x")]);
      corrupt[corrupt.length - 11] ^= 1;
      expect(await failure(corrupt)).toMatch(/^ERROR: invalid stream at byte 95: crc32 mismatch in command\n$/);
      const top = look();
      const left = fs.readdirSync(top).filter((name) => name !== "one");
      expect(left).toEqual(kind === "image" ? [] : ["three", "two"]);
      for (const name of left) expect(isUnmarked(join(top, name))).toBe(true);
    });
  });

  test("takes an incremental back to where it came from", async () => {
    const [home, backup] = [newMount(), newMount()];
    debian(["subvolume", "create", join(home.path, "live")]);
    fs.writeFileSync(join(home.path, "live/big"), Buffer.alloc(50_000, "data"));
    debian(["subvolume", "snapshot", "-r", join(home.path, "live"), join(home.path, "1")]);
    await ours(["receive", backup.path], await ours(["send", join(home.path, "1")]));
    debian(["subvolume", "snapshot", join(backup.path, "1"), join(backup.path, "work")]);
    mustRun("cp", ["--reflink", join(backup.path, "work/big"), join(backup.path, "work/copy")]);
    debian(["subvolume", "snapshot", "-r", join(backup.path, "work"), join(backup.path, "2")]);
    const expected = contentsOf(join(backup.path, "2"));
    await ours(
      ["receive", makeDirectory(home.path, "mounted")],
      await ours(["send", "-p", join(backup.path, "1"), join(backup.path, "2")]),
    );
    for (const one of [home, backup]) one.unmount();
    await ours(["--image", home.image, "receive", "/"], await ours(["--image", backup.image, "send", "-p", "1", "2"]));
    referenceCheck(home.image);
    const { path } = mount(home.image);
    expect([contentsOf(join(path, "2")), contentsOf(join(path, "mounted/2"))]).toEqual([expected, expected]);
  });

  test("works below a bind mount, a mounted subvolume or a new root, and reaches further with -m", async () => {
    const { path, devices } = newMount();
    debian(["subvolume", "create", join(path, "sub")]);
    const mounted = (...args) => {
      const point = scratchDirectory();
      mustRun("mount", [...args, point]);
      defer(() => mustRun("umount", [point]));
      return point;
    };
    const elsewhere = mounted("--bind", makeDirectory(path, "elsewhere"));
    const second = snapshot({ op: "mkfile", path: "g" }, clone("g", "f", 1n));
    const link = { op: "symlink", path: "l", target: "f" };
    const first = subvol(...file("f", "x"), link, times("l", 7n));
    for (const point of [mounted("--bind", makeDirectory(path, "a/b")), mounted("-o", "subvol=sub", devices[0])]) {
      await ours(["receive", makeDirectory(point, "x/y")], first);
      await ours(["receive", makeDirectory(point, "z")], second);
      expect(fs.readFileSync(join(point, "z/two/g"), "utf8")).toBe("x");
    }
    expect((await inProcess(["receive", elsewhere], { input: second })).stderr).toContain("not reachable");
    await ours(["receive", "-m", path, elsewhere], second);
    expect(isReceived(join(path, "elsewhere/two"))).toBe(true);

    const jail = makeDirectory(path, "jail");
    expect(btrfs(["receive", "-C", jail], { input: second }).stderr).toContain("not reachable");
    const data = compress({ type: Compression.ZSTD, level: 0 }, Buffer.alloc(8192, "z"), 4096);
    const sizes = { offset: 0n, length: 8192n, decodedLength: 8192n, decodedOffset: 0n };
    const packed = snapshot({ op: "encoded_write", path: "f", ...sizes, compression: 2, encryption: 0, data });
    const result = btrfs(["receive", "-C", "--force-decompress", jail], { input: Buffer.concat([first, packed]) });
    expect(result).toMatchObject({ status: 0, stderr: `Chroot to ${jail}\nAt subvol one\n` });
    expect(fs.readFileSync(join(jail, "two/f"), "utf8")).toBe("z".repeat(8192));
    expect(mustRun("filefrag", ["-v", join(jail, "two/f")])).not.toContain("encoded");
    expect(fs.lstatSync(join(jail, "one/l")).mtime.getTime()).toBe(7000);
  });
});

describeWith(["reference"], "receive into an image", () => {
  const first = subvol(...file("f", Buffer.alloc(30_000, "old")));
  const second = snapshot({ op: "write", path: "f", offset: 5000n, data: "new" }, ...file("g", "x"));
  const digest = (image) => mustRun("cksum", [image]);

  test("changes nothing under --dry-run, and is taken back by its undo file", async () => {
    const image = newImage([], 2 ** 27);
    const before = digest(image);
    const report = await ours(["--image", image, "--dry-run", "--format", "json", "receive", "/"], first);
    expect(JSON.parse(report).receive).toEqual([{ name: "one", received_uuid: UUID }]);
    expect(digest(image)).toBe(before);
    const undo = join(scratchDirectory(), "undo");
    await ours(["--image", image, "--undo-file", undo, "receive", "/"], Buffer.concat([first, second]));
    expect(digest(image)).not.toBe(before);
    await ours(["rescue", "undo", undo, image]);
    expect(digest(image)).toBe(before);
  });

  test("is whole after a power cut, or completed by running it again", async () => {
    const image = newImage([], 2 ** 27);
    const receive = (into, stream) => ours(["--image", into, "receive", "/"], stream);
    const look = async (path) => {
      const filesystem = await openImage([path]);
      const id = findPath(filesystem, Buffer.from("two"));
      const names = Array.from(listDirectory(filesystem, TOP_DIRECTORY), ({ name }) => name.toString());
      const mark = id && findSubvolume(filesystem, id.tree).receivedUuid;
      filesystem.close();
      return { names, mark };
    };
    await receive(image, first);
    const recording = await recordWrites([image], () => receive(image, second));
    const judge = async ([cut]) => {
      referenceCheck(cut);
      if (!(await look(cut)).mark) await receive(cut, second);
      expect(await look(cut)).toEqual({ names: ["one", "two"], mark: SECOND });
      referenceCheck(cut);
    };
    expect(await forEachPowerCut(recording, judge, { subsets: 1 })).toBeGreaterThan(6);
  });
});
