import * as fs from "node:fs";
import { join } from "node:path";
import { simulateAbsence } from "@btrfs-toolbox/linux";
import { describe, expect, test } from "vitest";
import { defer, scratchDirectory } from "../../../tests/support/cleanup.ts";
import { describeWith } from "../../../tests/support/needs.ts";
import { mustRun } from "../../../tests/support/run.ts";
import { openDirectorySource } from "./index.ts";

const MiB = 2 ** 20;

function tree(script) {
  const top = scratchDirectory();
  mustRun("bash", ["-ec", script], { cwd: top });
  return top;
}

const children = (source) =>
  Object.fromEntries([...source.entries()].map((entry) => [entry.name.toString("latin1"), entry.open()]));

function contentsOf(source) {
  const contents = source.contents();
  defer(() => contents.close());
  return contents;
}

function read(contents, offset, length) {
  const bytes = Buffer.alloc(length);
  contents.read(bytes, BigInt(offset));
  return bytes.toString();
}

function withoutKoffi(absent = true) {
  simulateAbsence(absent);
  defer(() => simulateAbsence(false));
}

describe.each([false, true])("without koffi: %s", (absent) => {
  test("gives names as bytes, exact times, links and contents", () => {
    withoutKoffi(absent);
    const top = tree(`printf hello > $'\\xe9\\n'; ln $'\\xe9\\n' twin; chmod 4750 twin; : > empty; mkdir sub
      touch -m -d '1960-01-01 00:00:00.000000007' twin; touch -a -d @4102444800.5 twin; ln -s $'to\\xff' link`);
    const files = children(openDirectorySource(top));
    expect(Object.keys(files).sort()).toEqual(["empty", "link", "sub", "twin", "\xe9\n"]);
    expect(files.twin.attributes).toMatchObject({
      mode: 0o104750,
      uid: process.getuid(),
      size: 5n,
      mtime: { seconds: -315619200n, nanoseconds: 7 },
      atime: { seconds: 4102444800n, nanoseconds: 500_000_000 },
    });
    expect(files.twin.linkId).toBeTypeOf("string");
    expect([files["\xe9\n"], files.empty, files.sub].map((file) => file.linkId)).toEqual([
      files.twin.linkId,
      undefined,
      undefined,
    ]);
    expect(files.link.linkTarget()).toEqual(Buffer.from("to\xff", "latin1"));
    expect([...contentsOf(files.twin).ranges()]).toEqual([{ offset: 0n, length: 5 }]);
    expect([...contentsOf(files.empty).ranges()]).toEqual([]);
    expect(read(contentsOf(files["\xe9\n"]), 1, 4)).toBe("ello");
  });

  test("reaches a file whose path is three times PATH_MAX", () => {
    withoutKoffi(absent);
    const top = tree("n=$(printf %0255d 0); for i in {1..50}; do mkdir $n; cd $n; done; printf deep > leaf");
    let source = openDirectorySource(top);
    for (let depth = 0; depth <= 50; depth++) [source] = Object.values(children(source));
    expect(read(contentsOf(source), 0, 4)).toBe("deep");
  });
});

test("follows a symlink at the top unless told not to", () => {
  const link = join(tree("printf abc > file; ln -s file link"), "link");
  expect(read(contentsOf(openDirectorySource(link)), 0, 3)).toBe("abc");
  expect(openDirectorySource(link, { followLink: false }).linkTarget().toString()).toBe("file");
});

test("finds holes past 4 GiB, and without koffi warns once instead", () => {
  const path = join(tree("printf x > f; truncate -s 5G f; printf y >> f; truncate -s 6G f"), "f");
  const ranges = [...contentsOf(openDirectorySource(path)).ranges()];
  expect(ranges.map((range) => range.offset)).toEqual([0n, 5n << 30n]);
  expect(ranges[0].length + ranges[1].length).toBeLessThanOrEqual(4 * MiB);
  withoutKoffi();
  const warnings = [];
  const options = { onWarning: (message) => warnings.push(message) };
  expect(openDirectorySource(path, options).xattrs()).toEqual([]);
  expect([...contentsOf(openDirectorySource(path, options)).ranges()]).toEqual([{ offset: 0n, length: 6 * 2 ** 30 }]);
  expect(warnings).toEqual([expect.stringMatching(/attributes.*holes/)]);
});

test.each([
  ["rm f", /cannot read .*\/f: No such file or directory$/],
  ["truncate -s 2 f", /\/f shrank/],
  ["printf another > g; mv g f", /\/f was replaced/],
  ["rm f; mkfifo f", /\/f changed type/],
  ["mv f g; ln -s g f", /\/f changed type/],
])("names a file after `%s`", (change, message) => {
  const top = tree("printf hello > f");
  const { f } = children(openDirectorySource(top));
  mustRun("sh", ["-ec", change], { cwd: top });
  expect(() => f.contents()).toThrow(message);
});

test("names a file that shrinks while open, even into a hole", () => {
  const path = join(tree("printf hello > f; truncate -s 10M f"), "f");
  const contents = contentsOf(openDirectorySource(path));
  fs.truncateSync(path, 2);
  expect(() => read(contents, 0, 5)).toThrow(`${path} shrank`);
  expect(() => [...contents.ranges()]).toThrow(`${path} shrank`);
});

test("does not list through a symlink that replaced a directory", () => {
  const top = tree("mkdir d other");
  const { d } = children(openDirectorySource(top));
  mustRun("sh", ["-ec", "rmdir d; ln -s other d"], { cwd: top });
  expect(() => d.entries()).toThrow(`${top}/d changed type`);
});

describeWith(["root", "setfattr", "setfacl"], "as root", () => {
  test("gives devices, owners, attributes and ACLs", () => {
    const top = tree(`mknod dev b 4000 70000; chown 70000:4000000000 dev; ln -s dev link
      setfattr -h -n trusted.on-link -v 0x00ff link; mkdir dir; setfacl -d -m u:1234:rx dir`);
    const { dev, link, dir } = children(openDirectorySource(top));
    expect(dev.attributes).toMatchObject({ uid: 70000, gid: 4_000_000_000, device: { major: 4000, minor: 70000 } });
    expect(link.xattrs()).toContainEqual({ name: Buffer.from("trusted.on-link"), value: Buffer.from([0, 255]) });
    const acl = dir.xattrs().find(({ name }) => name.toString() === "system.posix_acl_default");
    expect(acl.value.toString("hex")).toContain("02000500d2040000");
  });
});
