import { readdirSync, renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { PROGRAM_NAMES } from "../../packages/btrfs/src/tree.ts";
import { copyCheckout, installPacked } from "../support/checkout.ts";
import { scratchDirectory } from "../support/cleanup.ts";
import { describeWith } from "../support/needs.ts";
import { mustRun, PROJECT, run } from "../support/run.ts";

function expectPrograms(directory) {
  for (const program of PROGRAM_NAMES)
    expect(mustRun(join(directory, program), ["--version"])).toMatch(new RegExp(`^${program}`));
  // This loads every command, and with it every package that one imports.
  expect(mustRun(join(directory, "btrfs"), ["help", "--full"])).toContain("usage: btrfs version");
}

const CONSUMER = `
import { BtrfsError, type ErrorCode } from "btrfs-toolbox";
const code: ErrorCode = new BtrfsError("busy", "in use").code;
// @ts-expect-error: it would pass if the types had not resolved.
new BtrfsError("no such code", "");
console.log(code);
`;

test("the tarball installs and runs outside the checkout, with its types", () => {
  const project = installPacked();
  expectPrograms(join(project, "node_modules/.bin"));
  writeFileSync(join(project, "consumer.mts"), CONSUMER);
  mustRun(join(PROJECT, "node_modules/.bin/tsc"), ["--strict", "--module", "nodenext", "consumer.mts"], {
    cwd: project,
  });
  expect(mustRun("node", ["consumer.mjs"], { cwd: project })).toBe("busy\n");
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
    test("gives completion", () => {
      const script = `fpath=($PWD/share/zsh/site-functions); autoload _btrfs
        compadd() { print \${(P)2} }
        words=(bin/btrfs completion "") CURRENT=3; _btrfs`;
      expect(mustRun("zsh", ["-fc", script], { cwd: prefix })).toBe("bash zsh\n");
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
