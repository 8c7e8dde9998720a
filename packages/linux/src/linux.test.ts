import * as fs from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { defer, scratchDirectory } from "../../../tests/support/cleanup.ts";
import { attachLoop, blankImage, mount } from "../../../tests/support/kernel.ts";
import { describeWith } from "../../../tests/support/needs.ts";
import { mustRun, REFERENCE } from "../../../tests/support/run.ts";
import * as linux from "./index.ts";

const MiB = 2 ** 20;
const FIONREAD = linux.io(0x54, 0x1b);
const failsWith = (errno) => expect.objectContaining({ errno });

function open(path, flags = "w+") {
  const fd = fs.openSync(path, flags);
  defer(() => fs.closeSync(fd));
  return fd;
}

const scratchFile = () => blankImage(0);

test("request numbers are those of the C macros", () => {
  const numbers = [linux.io(0x94, 8), linux.iow(0x94, 1, 4096), linux.ior(0x94, 31, 1024), linux.iowr(0x94, 18, 4096)];
  expect(numbers).toEqual([0x9408, 0x50009401, 0x8400941f, 0xd0009412]);
});

test("an ioctl fills its argument, and concurrent ones each keep their own error", async () => {
  const fd = open(blankImage(77), "r");
  const [now, later] = [Buffer.alloc(4), Buffer.alloc(4)];
  expect(linux.ioctl(fd, FIONREAD, now, "count")).toBe(0);
  expect(() => linux.ioctl(-1, FIONREAD, 0n, "count")).toThrow("count: Bad file descriptor");
  const results = await Promise.allSettled([
    linux.ioctlAsync(-1, FIONREAD, 0, "count"),
    linux.ioctlAsync(fd, FIONREAD, later, "count"),
    linux.ioctlAsync(fd, FIONREAD, 0, "count"),
  ]);
  expect(results.map(({ value, reason }) => value ?? reason.errno)).toEqual(["EBADF", 0, "EFAULT"]);
  expect([now, later].map((answer) => answer.readUInt32LE())).toEqual([77, 77]);
});

test("an address leads to the array's own bytes", () => {
  const answer = new Uint8Array(4);
  linux.ioctl(open(blankImage(77), "r"), FIONREAD, linux.addressOf(answer), "count");
  expect(answer[0]).toBe(77);
});

test("without koffi, a call is refused as unsupported", () => {
  linux.simulateAbsence(true);
  defer(() => linux.simulateAbsence(false));
  expect(linux.isAvailable()).toBe(false);
  expect(() => linux.listXattrs(".")).toThrow(expect.objectContaining({ code: "unsupported" }));
});

test("a zero byte does not cut a path short", () => {
  expect(() => linux.listXattrs(".\0x")).toThrow("zero byte");
});

test("shared locks exclude only exclusive ones", () => {
  const path = scratchFile();
  const taken = ["shared", "shared", "exclusive"].map((kind) => linux.tryLock(open(path), kind, "lock"));
  expect(taken).toEqual([true, true, false]);
});

test("times are exact, before 1970 too, and a link's are its own", () => {
  const path = scratchFile();
  fs.symlinkSync(path, `${path}.link`);
  linux.setTimes(open(path), { atime: { seconds: 1n, nanoseconds: 2 }, mtime: { seconds: 3n, nanoseconds: 4 } });
  linux.setTimes(path, { mtime: { seconds: 5n, nanoseconds: 6 } });
  linux.setTimes(`${path}.link`, { mtime: { seconds: -10n, nanoseconds: 1 } });
  expect(fs.statSync(path, { bigint: true })).toMatchObject({ atimeNs: 1_000_000_002n, mtimeNs: 5_000_000_006n });
  expect(fs.lstatSync(`${path}.link`, { bigint: true }).mtimeNs).toBe(-9_999_999_999n);
});

test("a file's status is the same with and without koffi", () => {
  const path = blankImage(5 * 2 ** 30);
  fs.utimesSync(path, 1, 2);
  fs.appendFileSync(path, "x");
  const status = linux.fileStatus(path);
  expect(linux.fileStatus(open(path, "r"))).toEqual(status);
  linux.simulateAbsence(true);
  defer(() => linux.simulateAbsence(false));
  expect(linux.fileStatus(path)).toEqual(status);
});

test("device numbers keep 32 bits of each half", () => {
  const device = { major: 0xfedcba98, minor: 0x87654321 };
  expect(linux.joinDeviceNumber(device)).toBe(0xfedcb876543a9821n);
  expect(linux.splitDeviceNumber(0xfedcb876543a9821n)).toEqual(device);
});

describeWith(["kernel", "reference", "getfattr", "lsattr"], "on btrfs", () => {
  function mountBtrfs() {
    const image = blankImage(128 * MiB);
    mustRun(REFERENCE.mkfs, ["-q", image]);
    return mount(image);
  }

  test("attributes, special files and flags", () => {
    const { path } = mountBtrfs();
    const [file, link, node] = ["file", "link", "node"].map((name) => join(path, name));
    const fd = open(file);
    fs.symlinkSync("file", link);
    const xattrs = Array.from({ length: 8 }, (_, index) => ({
      name: Buffer.from(`user.${index}\xff${"n".repeat(200)}`, "latin1"),
      value: Buffer.alloc(index * 1000, index),
    }));
    for (const { name, value } of xattrs) linux.setXattr(fd, name, value);
    expect(linux.readXattrs(file).sort((a, b) => a.name.compare(b.name))).toEqual(xattrs);
    linux.setXattr(link, "trusted.t", Buffer.from("mine"));
    expect(mustRun("getfattr", ["-h", "--only-values", "-n", "trusted.t", link])).toBe("mine");
    expect(linux.getXattr(fd, "trusted.t")).toBeUndefined();
    linux.removeXattr(link, "trusted.t");
    expect(() => linux.removeXattr(link, "trusted.t")).toThrow(failsWith("ENODATA"));
    expect(() => linux.setXattr(fd, "odd.name", Buffer.alloc(1))).toThrow(failsWith("ENOTSUP"));

    linux.mknod(node, fs.constants.S_IFCHR | 0o600, { major: 4095, minor: 0xfffff });
    expect(mustRun("stat", ["-c", "%F %t %T", node])).toBe("character special file fff fffff\n");
    expect(() => linux.mknod(`${node}2`, fs.constants.S_IFCHR, { major: 4096, minor: 0 })).toThrow(failsWith("EINVAL"));
    const bySyscall = (device) =>
      linux.makeNodeBySyscall(
        open("/", "r"),
        Buffer.from(`${node}3`),
        fs.constants.S_IFBLK,
        linux.joinDeviceNumber(device),
      );
    expect(() => bySyscall({ major: 4096, minor: 0 })).toThrow(failsWith("EINVAL"));
    bySyscall({ major: 4095, minor: 0xfffff });
    expect(mustRun("stat", ["-c", "%F %t %T", `${node}3`])).toBe("block special file fff fffff\n");

    linux.setFileFlags(fd, linux.FileFlag.NOCOW | linux.FileFlag.NODUMP, "flags");
    expect(mustRun("lsattr", [file]).split(" ")[0].replaceAll("-", "")).toBe("dC");
    expect(linux.getFileFlags(fd, "flags")).toBe(linux.FileFlag.NOCOW | linux.FileFlag.NODUMP);
  });

  test("clones, holes and allocation, past 2^53", () => {
    const { path } = mountBtrfs();
    const [source, copy] = ["source", "copy"].map((name) => open(join(path, name)));
    const far = (1n << 60n) + 4096n;
    fs.writeSync(source, Buffer.alloc(16384, 7));
    linux.cloneRange({ fd: source, offset: 4096 }, { fd: copy, offset: far }, 12288, "clone");
    linux.punchHole(copy, far + 4096n, 4096, "punch");
    linux.syncFilesystem(copy, "sync");
    expect([0n, far + 4096n, far + 12288n].map((at) => linux.seekData(copy, at, "seek"))).toEqual([
      far,
      far + 8192n,
      undefined,
    ]);
    expect(linux.seekHole(copy, far + 1n, "seek")).toBe(far + 4096n);
    linux.fallocate(source, linux.FallocateMode.ALLOCATE, 0, MiB, "allocate");
    expect(fs.fstatSync(source)).toMatchObject({ size: MiB, blocks: MiB / 512 });
  });

  test("mounts are listed with their names unescaped", () => {
    const { path, devices } = mountBtrfs();
    const [origin, target] = [join(path, "a\\040\n"), join(scratchDirectory(), "é\t x")];
    fs.mkdirSync(origin);
    mustRun("mount", ["--mkdir", "--bind", origin, target]);
    defer(() => mustRun("umount", [target]));
    expect(linux.listMounts().find((each) => each.mountPoint.equals(Buffer.from(target)))).toMatchObject({
      type: "btrfs",
      root: Buffer.from("/a\\040\n"),
      source: Buffer.from(devices[0]),
      options: expect.arrayContaining(["rw", "subvolid=5"]),
    });
    expect(linux.filesystemType(target)).toBe(linux.BTRFS_FILESYSTEM_TYPE);
  });

  test("a loop device is described", () => {
    const image = blankImage(2 * MiB);
    const { path } = attachLoop(image, ["--offset", "8192", "--sector-size", "4096"]);
    expect(linux.listBlockDevices().find((device) => device.path === path)).toMatchObject({
      deviceNumber: fs.statSync(path, { bigint: true }).rdev,
      size: 2 * MiB - 8192,
      logicalBlockSize: 4096,
      loop: { backingFile: Buffer.from(image), offset: 8192 },
    });
  });
});
