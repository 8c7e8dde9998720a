import { existsSync, mkdirSync, readdirSync, readFileSync, statSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { newPath, scratchDirectory } from "../support/cleanup.ts";
import { imageOptions, inProcess, mustInProcess } from "../support/in-process.ts";
import { manifest } from "../support/manifest.ts";
import { describeWith } from "../support/needs.ts";
import { btrfs, LAUNCHER, mustRun, REFERENCE, run } from "../support/run.ts";
import { EVERY_KIND, imageOf, kernelImages, shell, writeFiles } from "./support.ts";

describeWith(["kernel", "reference", "setfacl", "bsdtar", "setpriv"], "files that the kernel wrote", () => {
  let image = "";
  let expected = [];
  let listed = "";
  const on = (...args) => [...imageOptions(image), ...args];
  const unpack = (bytes, ...reader) => {
    const directory = scratchDirectory();
    mustRun(reader[0], [...reader.slice(1), "-xpf", "-", "-C", directory], {
      input: bytes,
      env: { LC_ALL: "C.UTF-8" },
    });
    return directory;
  };

  beforeAll(() => {
    [image] = kernelImages((top) => {
      shell(`${REFERENCE.btrfs} -q subvolume create home; cd home; ${EVERY_KIND}`, top);
      shell(`${REFERENCE.btrfs} -q subvolume snapshot home snapshot`, top);
      expected = manifest(join(top, "home"));
      listed = shell("ls -lnA --time-style='+%F %T' home | sed 1d", top);
    });
  });

  test("get gives all that the kernel shows, keeps holes, and does so again over its own copy", async () => {
    const copy = newPath();
    for (const path of ["/home", "/home/."]) {
      expect(await inProcess(on("get", path, copy))).toMatchObject({ status: 0, stdout: "", stderr: "" });
      expect(manifest(copy)).toEqual(expected);
    }
    for (const name of ["hole", "sparse", "tail-hole"]) expect(statSync(join(copy, name)).blocks).toBeLessThan(64);
  });

  test("get inherits no ACL from the destination", async () => {
    const parent = scratchDirectory();
    mustRun("setfacl", ["-d", "-m", "u:99:rwx", parent]);
    await mustInProcess(on("get", "/home", parent));
    expect(manifest(join(parent, "home"))).toEqual(expected);
  });

  test("an ordinary user gets the contents and one warning", () => {
    const copy = newPath();
    const asNobody = ["--reuid=65534", "--regid=65534", "--clear-groups", process.execPath, LAUNCHER];
    const { status, stderr } = run("setpriv", [...asNobody, ...on("get", "/home", copy)]);
    expect(stderr).toMatch(/^WARNING: could not keep \d+ owners .* 2 special files .*\n$/);
    expect(status).toBe(0);
    expect(readFileSync(join(copy, "dir/nested/file"), "utf8")).toBe("deep\n");
    expect(statSync(join(copy, "second")).nlink).toBe(2);
    expect(statSync(join(copy, "setuid")).mode).toBe(0o100755);
  });

  test("without koffi it gives contents, modes and rough times", () => {
    const copy = newPath();
    const { status, stderr } = btrfs(on("get", "/home", copy), { env: { BTRFS_TOOLBOX_NO_KOFFI: "1" } });
    expect([status, stderr]).toEqual([0, expect.stringMatching(/^WARNING: .*extended attributes.*\n$/)]);
    expect(statSync(join(copy, "nothing")).mtime).toEqual(new Date("1960-01-01Z"));
  });

  test.each([[["tar", "--acls", "--xattrs", "--xattrs-include=*"]], [["bsdtar"]]])(
    "%j unpacks all of get --tar",
    async (reader) => {
      const { bytes, status, stderr } = await inProcess(on("get", "--tar", "/home"));
      expect([status, stderr]).toEqual([0, ""]);
      expect(bytes.length).toBeLessThan(2_500_000);
      expect(manifest(unpack(bytes, ...reader))).toEqual(expected);
      expect(readdirSync(unpack((await inProcess(on("get", "--tar", "/home/sparse"))).bytes, ...reader))).toEqual([
        "sparse",
      ]);
    },
  );

  test("restore -mxS gives the same but for special files, and snapshots only with -s", async () => {
    const copy = newPath();
    expect(await mustInProcess(["restore", "-mxS", image, copy])).toMatch(
      /^Skipping snapshot snapshot\nRestored .*; 0 lost, 4 skipped\n$/,
    );
    expect(manifest(join(copy, "home"))).toEqual(expected.filter((line) => !/^"(fifo|char|block)"/.test(line)));
    await mustInProcess(["restore", "-s", image, copy]);
    expect(readFileSync(join(copy, "snapshot/inline"), "utf8")).toBe("tiny\n");
    expect(readdirSync(join(copy, "snapshot/dir/nested"))).toEqual([]);
    expect(existsSync(join(copy, "snapshot/to-dir"))).toBe(false);
  });

  test("ls -l agrees with the system's", async () => {
    const squeezed = (text) => text.replace(/^(.{10})\+/gm, "$1").replace(/ +/g, " ");
    expect(squeezed(await mustInProcess(on("ls", "-l", "/home")))).toBe(squeezed(listed));
  });

  test("ls escapes names, recurses into subvolumes, and has JSON", async () => {
    expect(await mustInProcess(on("ls", "home/names"))).toMatch(/^latin1-\\351\nnew\\nline\n/);
    expect(await mustInProcess(on("ls", "-R", "/home/to-dir"))).toBe(
      "/home/to-dir:\nempty\nnested\ntext\n\n/home/to-dir/empty:\n\n/home/to-dir/nested:\nfile\n",
    );
    const { files } = JSON.parse(await mustInProcess(on("--format=json", "ls", "/home/dir", "/home/dangling")));
    expect(files).toMatchObject([
      { name: "empty", type: "directory", isSubvolume: false },
      { path: "/home/dir/nested", isSubvolume: true, inode: 256 },
      { type: "file", size: 348894, mode: 0o644 },
      { type: "symlink", target: "/no/such", uid: 5 },
    ]);
  });

  test("cat follows symlinks, takes names as bytes, and fills holes", async () => {
    const name = Buffer.from("/home/names/latin1-\xe9", "latin1");
    const text = await mustInProcess(on("cat", name, "/home/to-dir/nested/../nested/file", "/home/sparse"));
    expect(text === `x\ndeep\n${"\0".repeat(5000001)}end\n`).toBe(true);
  });

  test.each([
    [["cat", "/home"], "cannot read '/home': Is a directory"],
    [["cat", "/home/fifo"], "not a regular file"],
    [["cat", "/home/loop"], "Too many levels of symbolic links"],
    [["ls", "/home/inline/x"], "Not a directory"],
    [["ls", "/none"], "cannot access '/none': No such file or directory"],
    [["get", "/home"], "missing <destination>"],
    [["get", "/home", "/home", "/no/such"], "must be a directory"],
    [["get", "/home", "/no/such"], "cannot write /no/such: No such file or directory"],
    [["get", "--tar", "/home", "x"], "takes one path"],
  ])("%j is refused", async (args, message) => {
    const { status, stderr } = await inProcess(on(...args));
    expect([status, stderr]).toEqual([1, expect.stringMatching(/^ERROR: .*\n$/)]);
    expect(stderr).toContain(message);
  });

  test("a path may be longer than the kernel takes", async () => {
    const name = "d".repeat(200);
    const descend = (step) => `for i in {1..30}; do ${step}; cd ${name}; done`;
    const deep = kernelImages((top) => shell(`${descend(`mkdir ${name}`)}; echo end > a; ln a b`, top));
    const copy = newPath();
    await mustInProcess([...imageOptions(deep), "get", "/", copy]);
    expect(shell(`${descend(":")}; cat b; stat -c %h a`, copy)).toBe("end\n2\n");
  });
});

describeWith(["reference"], "what is in the destination already", () => {
  test.each([
    ["get", (image, to) => ["--image", image, "get", "/", to]],
    ["restore", (image, to) => ["restore", "-iomx", image, to]],
  ])("%s writes through no symlink or hard link", async (_, args) => {
    const image = imageOf({ "dir/file": "new", file: "new", linked: "new" });
    const outside = writeFiles(scratchDirectory(), { file: "old", linked: "old" });
    const destination = newPath();
    mkdirSync(destination);
    symlinkSync(outside, join(destination, "dir"));
    symlinkSync(join(outside, "file"), join(destination, "file"));
    mustRun("ln", [join(outside, "linked"), destination]);
    expect((await inProcess(args(image, destination))).stderr).toMatch(/^\w+: cannot write .*dir: Not a directory\n$/);
    expect(shell("cat *; ls", outside)).toBe("oldoldfile\nlinked\n");
    expect(shell("cat file linked; ls -A", destination)).toBe("newnewdir\nfile\nlinked\n");
  });
});
