// Entries of /proc and /sys come and go while they are read, and a container may have neither: absence is no error.
import { readdirSync, readFileSync } from "node:fs";
import { errnoOf } from "@btrfs-toolbox/core";

/** Undefined where `action` fails with a system error. */
export function ifAccessible<T>(action: () => T): T | undefined {
  try {
    return action();
  } catch (error) {
    if (errnoOf(error) === undefined) throw error;
    return undefined;
  }
}

/** Without the last newline. It is read as Latin-1, so that `Buffer.from(text, "latin1")` gives back its bytes. */
export function readPseudoFile(path: string): string | undefined {
  return ifAccessible(() => readFileSync(path, "latin1"))?.replace(/\n$/, "");
}

export function listPseudoDirectory(path: string): string[] {
  return ifAccessible(() => readdirSync(path)) ?? [];
}
