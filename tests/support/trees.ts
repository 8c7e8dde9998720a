import { chmodSync, chownSync, linkSync, mkdirSync, symlinkSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { scratchDirectory } from "./cleanup.ts";
import { noise } from "./random.ts";
import { mustRun } from "./run.ts";

/** A directory of `count` files, inline and not, compressible and not. */
export function plainTree(count = 40, seed = 1) {
  const top = join(scratchDirectory(), "tree");
  mkdirSync(top);
  for (let index = 0; index < count; index++) {
    const length = (index * 2777 * seed) % 20_000;
    writeFileSync(
      join(top, `file-${index}`),
      index % 2 ? noise(length, seed + index) : Buffer.alloc(length, `${index} `),
    );
  }
  return top;
}

/** Every kind of file, name and attribute. It needs root, and the acl and attr tools. */
export function variedTree() {
  const top = plainTree(12);
  const at = (name) => join(top, name);
  mkdirSync(at("a/b/c"), { recursive: true });
  writeFileSync(at("a/large"), Buffer.concat([noise(200_000), Buffer.alloc(300_000, "text "), noise(70_001)]));
  writeFileSync(at("a/sparse"), "start");
  truncateSync(at("a/sparse"), 3_000_001);
  mustRun("dd", [`of=${at("a/sparse")}`, "bs=1", "seek=2000000", "conv=notrunc"], { input: "middle" });
  for (const name of ["new\nline", "n".repeat(255), Buffer.from([0xe9, 0xff])]) {
    writeFileSync(Buffer.concat([Buffer.from(`${top}/`), Buffer.from(name)]), name);
  }
  for (let index = 0; index < 70; index++) linkSync(at("file-3"), at(`a/b/${"h".repeat(240)}${index}`));
  symlinkSync("../file-1", at("a/link"));
  symlinkSync("t".repeat(3900), at("a/long-link"));
  mustRun("mkfifo", [at("fifo")]);
  mustRun("mknod", [at("block"), "b", 4000, 70000]);
  chownSync(at("file-5"), 70_000, 4_000_000_000);
  chmodSync(at("file-5"), 0o4711);
  mustRun("setfattr", ["-n", "user.note", "-v", "x".repeat(2000), at("file-2"), top]);
  mustRun("setfacl", ["-m", "u:1234:rx,d:u:1234:rx", at("a")]);
  mustRun("touch", ["-d", "1960-01-01 00:00:00.5", at("file-4")]);
  return top;
}
