import { readFileSync, readlinkSync } from "node:fs";
import { basename, dirname, resolve } from "node:path";

/** The arguments as bytes. Node puts U+FFFD in place of what is not UTF-8, but Linux still has the original. */
export function argumentBytes(): Buffer[] {
  const decoded = process.argv.slice(2);
  if (decoded.some((argument) => argument.includes("\ufffd"))) {
    try {
      const words = readFileSync("/proc/self/cmdline", "latin1").split("\0");
      const exact = words.slice(-1 - decoded.length, -1).map((word) => Buffer.from(word, "latin1"));
      if (decoded.every((argument, index) => exact[index]?.toString() === argument)) return exact;
    } catch {
      // Without /proc, the decoded text is all there is.
    }
  }
  return decoded.map((argument) => Buffer.from(argument));
}

/** The first of `names` on the chain of links that the launcher was called through. */
export function calledName(names: readonly string[]): string {
  try {
    let path = process.argv[1] ?? "";
    while (!names.includes(basename(path))) path = resolve(dirname(path), readlinkSync(path));
    return basename(path);
  } catch {
    return "btrfs";
  }
}
