import { mkdirSync, readdirSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { PROGRAM_NAMES } from "../../packages/btrfs/src/tree.ts";
import { examplesIn } from "../docs/pages.ts";
import { copyCheckout, installPacked } from "../support/checkout.ts";
import { scratchDirectory } from "../support/cleanup.ts";
import { describeWith } from "../support/needs.ts";
import { mustRun, PROJECT, run } from "../support/run.ts";

const TEXT = "compressible\n".repeat(20_000);

function expectPrograms(directory) {
  for (const program of PROGRAM_NAMES)
    expect(mustRun(join(directory, program), ["--version"])).toMatch(new RegExp(`^${program}`));
  // This loads every command, and with it every package that one imports.
  expect(mustRun(join(directory, "btrfs"), ["help", "--full"])).toContain("usage: btrfs version");
}

const MISUSE = `
import { BtrfsError, open } from "btrfs-toolbox";
// @ts-expect-error: these would pass if the types had not resolved.
new BtrfsError("no such code", "");
// @ts-expect-error
(await (await open("disk.img")).check()).findings[0]?.kind === "no such kind";
// @ts-expect-error: only the entry can be imported.
await import("btrfs-toolbox/dist/main.cjs");
`;

describe("the tarball, installed outside the checkout without scripts", () => {
  let cwd = "";
  beforeAll(() => {
    cwd = installPacked();
    mkdirSync(join(cwd, "rootfs"));
    writeFileSync(join(cwd, "rootfs/text"), TEXT);
  });

  test("gives the programs", () => expectPrograms(join(cwd, "node_modules/.bin")));

  test("compiles and runs the examples of the library's page", () => {
    const examples = examplesIn("Documentation/library.md", "ts");
    expect(examples.length).toBeGreaterThan(3);
    const files = [...examples, MISUSE].map((source, index) => {
      writeFileSync(join(cwd, `${index}.mts`), source);
      return `${index}.mts`;
    });
    const strict = [
      "--strict",
      "--exactOptionalPropertyTypes",
      "--noUncheckedIndexedAccess",
      "--skipLibCheck",
      "false",
    ];
    mustRun(join(PROJECT, "node_modules/.bin/tsc"), [...strict, "--module", "nodenext", ...files], { cwd });
    for (const [index, source] of examples.entries()) {
      const promised = source.match(/(?<=^\/\/ Prints: ).*\n/gm).join("");
      expect(mustRun("node", [`${index}.mjs`], { cwd })).toBe(promised);
    }
  });

  test("works on images when koffi does not load, and says once what it skips", () => {
    rmSync(join(cwd, "node_modules/koffi"), { recursive: true });
    const btrfs = (...args) => run(join(cwd, "node_modules/.bin/btrfs"), args, { cwd });
    const made = btrfs("mkfs", "-q", "--rootdir", "rootfs", "--compress", "zstd", "--shrink", "bare.img");
    expect(made.status).toBe(0);
    for (const skipped of ["extended attributes", "holes", "locked"])
      expect(made.stderr.split(skipped)).toHaveLength(2);
    expect(btrfs("check", "--check-data-csum", "bare.img").status).toBe(0);
    expect(btrfs("--image", "bare.img", "cat", "/text").stdout).toBe(TEXT);
  });
});

describe("make install", () => {
  let prefix = "";
  beforeAll(() => {
    const staging = scratchDirectory();
    // The copy's packages are borrowed, and must never be installed anew.
    const make = [
      "--old-file=node_modules/.package-lock.json",
      "install",
      `DESTDIR=${staging}`,
      "PREFIX=/opt/my tools",
    ];
    mustRun("make", make, { cwd: copyCheckout() });
    prefix = join(scratchDirectory(), "moved");
    renameSync(join(staging, "opt/my tools"), prefix);
  });

  test("gives programs that run wherever the tree is put", () => expectPrograms(join(prefix, "bin")));

  test("gives completion for bash", () => {
    const script = `. share/bash-completion/completions/btrfs
      for COMP_LINE in "bin/btrfs vers" "bin/btrfs --format=j" "bin/btrfs completion "; do
        COMP_POINT=\${#COMP_LINE}; _btrfs_toolbox bin/btrfs; echo "\${COMPREPLY[*]}"
      done`;
    expect(mustRun("bash", ["-c", script], { cwd: prefix })).toBe("version\njson\nbash zsh\n");
  });

  describeWith(["zsh"], "with zsh", () => {
    test("gives completion, also the second time", () => {
      const script = `fpath=($PWD/share/zsh/site-functions); autoload _btrfs
        compadd() { print \${(P)2} }
        words=(bin/btrfs completion "") CURRENT=3; _btrfs; _btrfs`;
      expect(mustRun("zsh", ["-fc", script], { cwd: prefix })).toBe("bash zsh\nbash zsh\n");
    });
  });

  describeWith(["groff"], "with groff", () => {
    test("gives manual pages that format without a warning", () => {
      const cwd = join(prefix, "share/man/man8");
      const pages = readdirSync(cwd);
      expect(pages).toEqual(expect.arrayContaining([...PROGRAM_NAMES, "btrfs-help"].map((name) => `${name}.8`)));
      const { stdout, stderr } = run("groff", ["-man", "-ww", "-Tutf8", "-P-cbou", ...pages], { cwd });
      expect(stderr).toBe("");
      expect(stdout).toContain("--undo-file FILE");
    });
  });
});
