import { createHash } from "node:crypto";
import { closeSync, lstatSync, openSync, readdirSync, readlinkSync, readSync } from "node:fs";
import { mustRun } from "./run.ts";

const digest = (bytes) => createHash("sha1").update(bytes).digest("hex").slice(0, 16);
const buffer = Buffer.alloc(2 ** 20);

function contentDigest(path) {
  const hash = createHash("sha1");
  const fd = openSync(path, "r");
  for (let count = readSync(fd, buffer); count > 0; count = readSync(fd, buffer))
    hash.update(buffer.subarray(0, count));
  closeSync(fd);
  return hash.digest("hex").slice(0, 16);
}

/** By path. It asks getfattr, so that our own xattr code is not its own judge. */
function xattrsBelow(top) {
  const dump = mustRun("sh", ["-c", "getfattr -RPhd -m - -e hex . | base64 -w0"], { cwd: top });
  const blocks = Buffer.from(dump, "base64").toString("latin1").split("\n\n").filter(Boolean);
  return new Map(
    blocks.map((block) => {
      const [title, ...lines] = block.split("\n");
      const path = title
        .slice("# file: ".length)
        .replace(/\\([0-7]{3})/g, (_, octal) => String.fromCharCode(`0o${octal}`));
      const attributes = lines.filter((line) => !line.startsWith("btrfs.")).sort();
      return [path, attributes.map((line) => line.replace(/=0x.{33,}$/, (value) => `=${digest(value)}`))];
    }),
  );
}

/**
 * One line a path, to compare two trees with `toEqual`: type and mode, owner, mtime, links, size, contents and
 * xattrs. `seconds` drops the nanoseconds, `times: false` the times, and `skip` lists paths to leave out.
 */
export function manifest(top, { seconds = false, times = true, skip = [] } = {}) {
  const xattrs = xattrsBelow(top);
  const lines = [];
  const visit = (relative) => {
    const path = Buffer.concat([Buffer.from(`${top}/`), Buffer.from(relative, "latin1")]);
    const stats = lstatSync(path, { bigint: true });
    const fields = [JSON.stringify(relative), stats.mode.toString(8), stats.uid, stats.gid];
    if (times && relative !== ".") fields.push(seconds ? Math.floor(Number(stats.mtimeMs) / 1000) : stats.mtimeNs);
    if (stats.isFile()) fields.push(stats.nlink, stats.size, contentDigest(path));
    if (stats.isSymbolicLink()) fields.push(digest(readlinkSync(path, "buffer")));
    if (stats.isBlockDevice() || stats.isCharacterDevice()) fields.push(stats.rdev);
    lines.push([...fields, ...(xattrs.get(relative) ?? [])].join(" "));
    if (!stats.isDirectory()) return;
    for (const name of readdirSync(path, "latin1").sort()) {
      const child = relative === "." ? name : `${relative}/${name}`;
      if (!skip.includes(child)) visit(child);
    }
  };
  visit(".");
  return lines;
}
