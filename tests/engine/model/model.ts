// What a filesystem should hold, in memory, and the random operations that the model tests apply to it.
import { createHash } from "node:crypto";
import fc from "fast-check";
import { seededRandom } from "../../support/random.ts";

const SECTOR = 4096;

/** Half compressible, so that both kinds of extent arise. */
function contents(seed, length) {
  const random = seededRandom(seed);
  const bytes = Buffer.alloc(length, `line ${seed}\n`);
  if (seed % 2) for (let at = 0; at < length; at++) bytes[at] = random() * 256;
  return bytes;
}

export const digest = (bytes) => `${bytes.length} ${createHash("sha1").update(bytes).digest("hex").slice(0, 12)}`;

const directory = (extra = {}) => ({ children: new Map(), xattrs: new Map(), ...extra });
const file = (data) => ({ data, xattrs: new Map() });

function copyOf(node, copies = new Map(), isTop = true) {
  if (node.isSubvolume && !isTop) return directory({ isPlaceholder: true });
  if (!copies.has(node)) {
    const children =
      node.children && new Map([...node.children].map(([name, child]) => [name, copyOf(child, copies, false)]));
    copies.set(node, { ...node, xattrs: new Map(node.xattrs), children });
  }
  return copies.get(node);
}

function splice(data, at, part) {
  const result = Buffer.concat([data, Buffer.alloc(0)], Math.max(data.length, at + part.length));
  part.copy(result, at);
  return result;
}

const offset = fc.oneof(
  fc.nat(3000),
  fc.nat(20).map((sectors) => sectors * SECTOR),
  fc.nat(300_000),
);
const KINDS = {
  putTree: 4,
  mkdir: 1,
  write: 5,
  truncate: 2,
  clone: 3,
  preallocate: 1,
  punch: 2,
  link: 1,
  rename: 2,
  xattr: 1,
  remove: 3,
  subvolume: 2,
  snapshot: 4,
  deleteSubvolume: 2,
  qgroup: 1,
};

/** Raw choices. `Model.apply` turns each into an operation that makes sense at that point, or into none. */
export const choices = fc.record({
  kind: fc.constantFrom(...Object.entries(KINDS).flatMap(([kind, weight]) => Array(weight).fill(kind))),
  first: fc.noBias(fc.nat()),
  second: fc.noBias(fc.nat()),
  at: offset,
  length: offset.map((value) => value + 1),
  flag: fc.boolean(),
});

export class Model {
  top = directory({ isSubvolume: true });
  names = 0;

  *walk(node = this.top, path = "", parent = undefined, subvolume = this.top) {
    const inner = node.isSubvolume ? node : subvolume;
    yield {
      node,
      path,
      parent,
      subvolume: inner,
      name: path.split("/").at(-1),
      isWritable: !inner.isReadOnly,
      isRemovable: parent && !subvolume.isReadOnly,
    };
    for (const [name, child] of node.children ?? []) yield* this.walk(child, `${path}/${name}`, node, inner);
  }

  /** One line a path, as the readers of the real filesystem also give. */
  describe() {
    const all = [...this.walk()];
    const links = new Map();
    for (const { node } of all) links.set(node, (links.get(node) ?? 0) + 1);
    const line = ({ node, path }) => [
      path,
      node.children ? "directory" : `${links.get(node)} ${digest(node.data)}`,
      ...[...node.xattrs].map((pair) => pair.join("=")).sort(),
    ];
    return all.map((entry) => line(entry).join(" ")).sort();
  }

  /** Changes the model, and gives `[method, ...arguments]` for a driver to do the same. */
  apply({ kind, first, second, at, length, flag }) {
    const all = [...this.walk()];
    const pick = (number, fits) => {
      const fitting = all.filter(fits);
      // Half the time one of the first few, so that some files and directories get a long history.
      return fitting[(number >> 1) % (number % 2 ? fitting.length : Math.min(3, fitting.length))];
    };
    const isFolder = ({ node, isWritable }) => node.children && !node.isPlaceholder && isWritable;
    const folder = pick(first, isFolder);
    const target = pick(first, ({ node, isWritable }) => node.data && isWritable);
    const name = `${"n".repeat(second % 60)}${this.names++}`;
    const add = (node, into = folder) => {
      into.node.children.set(name, node);
      return `${into.path}/${name}`;
    };
    const holds = (node, test) => [...this.walk(node)].some((entry) => test(entry.node));
    const change = (data, ...operation) => {
      target.node.data = data;
      return operation;
    };

    switch (kind) {
      case "mkdir":
        return ["mkdir", add(directory())];
      case "putTree": {
        const sizes = Array.from({ length: 1 + (second % 150) }, (_, index) =>
          index === 0 ? length : (index * second) % 6000,
        );
        const files = sizes.map((size, index) => [`file-${index}`, contents(first + index, size)]);
        const path = add(directory({ children: new Map(files.map(([child, data]) => [child, file(data)])) }));
        return ["putTree", path, files, flag ? ["zstd", "lzo", "zlib"][second % 3] : undefined];
      }
      case "subvolume":
        return ["subvolume", add(directory({ isSubvolume: true }))];
      case "snapshot": {
        const source = pick(second, ({ node }) => node.isSubvolume);
        if (all.length > 2500) return undefined;
        const isReadOnly = flag && at % 2 === 0;
        return ["snapshot", source.path || "/", add({ ...copyOf(source.node), isReadOnly }), isReadOnly];
      }
      case "deleteSubvolume": {
        const doomed = pick(
          first,
          ({ node, isRemovable }) =>
            node.isSubvolume && isRemovable && !holds(node, (inner) => inner !== node && inner.isSubvolume),
        );
        doomed?.parent.children.delete(doomed.name);
        return doomed && ["deleteSubvolume", doomed.path];
      }
      case "remove": {
        const doomed = pick(
          first,
          ({ node, isRemovable }) =>
            isRemovable && (flag || node.children) && !holds(node, (inner) => inner.isSubvolume),
        );
        doomed?.parent.children.delete(doomed.name);
        return doomed && ["remove", doomed.path];
      }
      case "qgroup":
        return ["qgroup", pick(first, ({ node }) => node.isSubvolume).path || "/", this.names];
    }
    if (!target) return undefined;
    const { data } = target.node;
    const neighbour = pick(second, (entry) => isFolder(entry) && entry.subvolume === target.subvolume);
    switch (kind) {
      case "write":
        return change(
          splice(data, at, contents(second, length)),
          "write",
          target.path,
          at,
          contents(second, length),
          flag ? "zstd" : undefined,
        );
      case "truncate":
        return change(Buffer.concat([data, Buffer.alloc(0)], at), "truncate", target.path, at);
      case "preallocate":
        return change(
          flag ? data : splice(data, at + length, Buffer.alloc(0)),
          "preallocate",
          target.path,
          at,
          length,
          flag,
        );
      case "punch":
        return change(
          splice(data, at, Buffer.alloc(length)).subarray(0, data.length),
          "punch",
          target.path,
          at,
          length,
        );
      case "clone": {
        const source = pick(second, ({ node }) => node.data?.length > 0 && node !== target.node);
        if (!source) return undefined;
        const [size, to] = [source.node.data.length, at - (at % SECTOR)];
        const from = (first % Math.ceil(size / SECTOR)) * SECTOR;
        const toEnd = to + size - from >= data.length;
        const count = toEnd && flag ? size - from : Math.floor(Math.min(length, size - from) / SECTOR) * SECTOR;
        return count > 0
          ? change(
              splice(data, to, source.node.data.subarray(from, from + count)),
              "clone",
              source.path,
              from,
              target.path,
              to,
              count,
            )
          : undefined;
      }
      case "link":
        return ["link", target.path, add(target.node, neighbour)];
      case "rename":
        target.parent.children.delete(target.name);
        return ["rename", target.path, add(target.node, neighbour)];
      default:
        target.node.xattrs.set(`user.a${second % 3}`, `v${length}`);
        return ["xattr", target.path, `user.a${second % 3}`, `v${length}`];
    }
  }
}
