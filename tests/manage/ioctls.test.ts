import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { DECLARED_IOCTLS, DECLARED_STRUCTS } from "@btrfs-toolbox/linux";
import { expect, test } from "vitest";
import { scratchDirectory } from "../support/cleanup.ts";
import { describeWith } from "../support/needs.ts";
import { mustRun, PROJECT } from "../support/run.ts";

const HEADER = "/usr/include/linux/btrfs.h";
/** Not in the header of every supported distribution. They are checked where it has them. */
const RECENT = ["SUBVOL_SYNC_WAIT", "btrfs_ioctl_subvol_wait"];

describeWith(["cc", HEADER], "linux/btrfs.h", () => {
  test("agrees with every declared request, size and offset", async () => {
    const folder = join(PROJECT, "packages/linux/src/btrfs");
    for (const file of readdirSync(folder)) if (!file.endsWith(".test.ts")) await import(join(folder, file));
    const header = readFileSync(HEADER, "utf8");
    const isKnown = ({ name }) => !RECENT.includes(name) || header.includes(name);
    const ours = [
      ...DECLARED_IOCTLS.filter(isKnown).map(({ name, request }) => [`BTRFS_IOC_${name}`, request]),
      ...DECLARED_STRUCTS.filter(isKnown).flatMap(({ name, size, members }) => [
        [`sizeof(struct ${name})`, size],
        ...members.map(([member, offset]) => [`offsetof(struct ${name}, ${member})`, offset]),
      ]),
    ];
    const program = join(scratchDirectory(), "layouts");
    const includes = ["stddef.h", "stdio.h", "linux/fs.h", "linux/btrfs.h"].map((name) => `#include <${name}>\n`);
    const prints = ours.map(([expression]) => `printf("${expression} %lu\\n", (unsigned long)${expression});\n`);
    writeFileSync(`${program}.c`, `${includes.join("")}int main(void) {\n${prints.join("")}}\n`);
    mustRun("cc", ["-o", program, `${program}.c`]);
    expect(ours.length).toBeGreaterThan(80);
    expect(ours.map((pair) => pair.join(" "))).toEqual(mustRun(program).trimEnd().split("\n"));
  });
});
