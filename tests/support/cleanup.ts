import { chmodSync, mkdtempSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { mustRun } from "./run.ts";

const actions = [];
let heldByFile = 0;

/** Runs after the current test, or after the file when called outside a test. Last in, first out. */
export function defer(action) {
  actions.push(action);
}

function unwind(keep) {
  const errors = [];
  while (actions.length > keep) {
    try {
      actions.pop()();
    } catch (error) {
      errors.push(error);
    }
  }
  if (errors.length > 0) throw errors[0];
}

export function enterTest() {
  heldByFile = actions.length;
}

export const leaveTest = () => unwind(heldByFile);
export const leaveFile = () => unwind(0);

/** A new directory that goes away by itself. Any user may write in it. */
export function scratchDirectory() {
  const directory = mkdtempSync(join(tmpdir(), "btrfs-test-"));
  chmodSync(directory, 0o777);
  // rm copes with any depth, and stops at a mount that a failed test left.
  defer(() => mustRun("rm", ["-rf", "--one-file-system", directory]));
  return directory;
}

/** A path at which nothing is yet. */
export const newPath = (name = "file") => join(scratchDirectory(), name);
