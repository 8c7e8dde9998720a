import * as fs from "node:fs";
import { cloneRange } from "@btrfs-toolbox/linux";
import { mustRun, REFERENCE, run } from "../../support/run.ts";
import { digest } from "./model.ts";

function withOpen(path, action) {
  const fd = fs.openSync(path, "r+");
  try {
    action(fd);
  } finally {
    fs.closeSync(fd);
  }
}

/** Does the model's operations on a mounted filesystem. */
export function kernelDriver(top) {
  const reference = (...args) => mustRun(REFERENCE.btrfs, args);
  return {
    mkdir: (path) => fs.mkdirSync(top + path),
    putTree(path, files) {
      fs.mkdirSync(top + path);
      for (const [name, data] of files) fs.writeFileSync(`${top}${path}/${name}`, data);
    },
    subvolume: (path) => reference("subvolume", "create", top + path),
    snapshot: (source, path, readOnly) =>
      reference("subvolume", "snapshot", ...(readOnly ? ["-r"] : []), top + source, top + path),
    deleteSubvolume: (path) => reference("subvolume", "delete", top + path),
    remove: (path) => fs.rmSync(top + path, { recursive: true }),
    qgroup() {},
    write: (path, at, data) => withOpen(top + path, (fd) => fs.writeSync(fd, data, 0, data.length, at)),
    truncate: (path, size) => fs.truncateSync(top + path, size),
    preallocate: (path, at, length, keepSize) =>
      mustRun("fallocate", [...(keepSize ? ["-n"] : []), "-o", at, "-l", length, top + path]),
    punch: (path, at, length) => mustRun("fallocate", ["-p", "-o", at, "-l", length, top + path]),
    clone(source, from, path, to, length) {
      const sourceFd = fs.openSync(top + source, "r");
      withOpen(top + path, (fd) =>
        cloneRange({ fd: sourceFd, offset: from }, { fd, offset: to }, length, "cannot clone"),
      );
      fs.closeSync(sourceFd);
    },
    link: (from, to) => fs.linkSync(top + from, top + to),
    rename: (from, to) => fs.renameSync(top + from, top + to),
    xattr: (path, name, value) => mustRun("setfattr", ["-n", name, "-v", value, top + path]),
  };
}

/** In the form of `Model.describe`. */
export function describeMounted(top) {
  const dump = run("getfattr", ["-Rd", "."], { cwd: top }).stdout.split("\n\n").filter(Boolean);
  const xattrs = new Map(
    dump
      .map((block) => block.replaceAll('"', "").split("\n"))
      .map(([title, ...lines]) => [title.replace("# file: ", "/"), lines]),
  );
  const paths = ["", ...fs.readdirSync(top, { recursive: true }).map((path) => `/${path}`)];
  const line = (path) => {
    const stats = fs.statSync(top + path);
    const kind = stats.isFile() ? `${stats.nlink} ${digest(fs.readFileSync(top + path))}` : "directory";
    return [path, kind, ...(xattrs.get(path) ?? []).sort()].join(" ");
  };
  return paths.map(line).sort();
}
