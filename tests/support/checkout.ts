import { cpSync, mkdirSync, readdirSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { scratchDirectory } from "./cleanup.ts";
import { mustRun, PROJECT } from "./run.ts";

/** A copy of the sources to build in, since other tests are running this checkout's dist/. It borrows the packages. */
export function copyCheckout() {
  const copy = scratchDirectory();
  const sources = readdirSync(PROJECT).filter((name) => !/^(\.git|node_modules|dist|.*\.img|.*\.tgz)$/.test(name));
  const options = { recursive: true, verbatimSymlinks: true, preserveTimestamps: true };
  for (const name of sources) cpSync(join(PROJECT, name), join(copy, name), options);
  mkdirSync(join(copy, "node_modules"));
  for (const name of readdirSync(join(PROJECT, "node_modules"))) {
    const [from, to] = [PROJECT, copy].map((root) => join(root, "node_modules", name));
    if (name === "@btrfs-toolbox") cpSync(from, to, options);
    else symlinkSync(from, to);
  }
  return copy;
}

/** Packs a copy of the checkout, and gives a new project that has installed the tarball. */
export function installPacked(copy = copyCheckout()) {
  const project = scratchDirectory();
  const tarball = mustRun("npm", ["pack", "--silent", "--pack-destination", project], { cwd: copy }).trim();
  const flags = ["--prefix", project, "--ignore-scripts", "--prefer-offline", "--no-audit", "--no-fund"];
  mustRun("npm", ["install", ...flags, join(project, tarball)], { cwd: project });
  return project;
}
