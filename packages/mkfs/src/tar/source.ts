// Builds from an archive in one pass: data is stored as it comes, and the trees are made once every name is known.
import { closeSync, openSync, readSync, statSync } from "node:fs";
import {
  attempt,
  BtrfsError,
  type BuildSettings,
  type BuiltFilesystem,
  type DataRange,
  emptyDirectory,
  FilesystemBuilder,
  flagsForMode,
  MiB,
  Mode,
  modeType,
  type PathRule,
  ruledFlags,
  type StoredFile,
  showName,
} from "@btrfs-toolbox/core";
import type { Path } from "@btrfs-toolbox/linux";
import type { Source } from "../source.ts";
import { ArchiveInput, type Pieces } from "./input.ts";
import { type Member, TarReader } from "./reader.ts";
import { ArchiveTree, showPath } from "./tree.ts";

function* piecesOfFile(path: Path): Iterable<Buffer> {
  const what = `cannot read ${showName(path)}`;
  const fd = attempt(what, () => openSync(path, "r"));
  const buffer = Buffer.allocUnsafe(MiB);
  const read = (): number => attempt(what, () => readSync(fd, buffer));
  try {
    for (let count = read(); count > 0; count = read()) yield buffer.subarray(0, count);
  } finally {
    closeSync(fd);
  }
}

/** A leading slash means the top, as it does to tar. */
function namesOf(path: string): string[] {
  const names = path.split("/").filter((name) => name !== "" && name !== ".");
  if (!names.includes("..")) return names;
  throw new BtrfsError("invalid-argument", `the archive's path ${showPath(path)} climbs with '..'`);
}

/** The flags that the path inherits or is given, and the rule for the path itself. */
function applyRules(top: PathRule, names: readonly string[]): { ruled: bigint; rule?: PathRule } {
  let rule: PathRule | undefined = top;
  let ruled = top.flags ?? 0n;
  for (const name of names) {
    rule = rule?.below.get(name);
    ruled = ruledFlags(ruled, rule);
  }
  return { ruled, rule };
}

async function storeData(
  builder: FilesystemBuilder,
  input: ArchiveInput,
  member: Member,
  flags: bigint,
): Promise<StoredFile> {
  const { ranges } = member;
  const steps = builder.data.storeInSteps({ size: member.attributes.size, flags, ranges: () => ranges });
  /** The range that the input is in, and how much of it has been taken. */
  let [index, taken] = [0, 0];
  for (;;) {
    const step = steps.next();
    if (step.done) return step.value;
    const { into, offset } = step.value;
    let filled = 0;
    while (index < ranges.length) {
      const range = ranges[index] as DataRange;
      const at = Number(range.offset - offset) + taken;
      if (at >= into.length) break;
      const count = Math.min(range.length - taken, into.length - at);
      if (at > filled) into.fill(0, filled, at);
      await input.take(count, into.subarray(at));
      filled = at + count;
      taken += count;
      if (taken === range.length) [index, taken] = [index + 1, 0];
    }
    if (filled < into.length) into.fill(0, filled);
  }
}

async function readArchive(
  builder: FilesystemBuilder,
  input: ArchiveInput,
  tree: ArchiveTree,
  rules: PathRule,
): Promise<void> {
  const reader = new TarReader(input);
  for (let member = await reader.next(); member; member = await reader.next()) {
    const { attributes, xattrs, target } = member;
    const names = namesOf(member.path);
    const { ruled, rule } = applyRules(rules, names);
    if (member.isHardLink) {
      const flags = tree.link(names, namesOf(target));
      if ((rule?.flags ?? 0n) & ~flags) {
        const problem = `is another name of ${showPath(target)}, whose data came first; give the flags to that path`;
        throw new BtrfsError("invalid-argument", `${showPath(member.path)} ${problem}`);
      }
      continue;
    }
    const type = modeType(attributes.mode);
    const flags = flagsForMode(ruled, attributes.mode);
    const stored = type === Mode.FILE ? await storeData(builder, input, member, flags) : undefined;
    tree.add(names, {
      attributes: { ...attributes, flags },
      xattrs,
      stored,
      target: type === Mode.SYMLINK ? target : undefined,
    });
  }
  await input.drain();
}

async function buildFromArchive(
  input: ArchiveInput,
  settings: BuildSettings,
  rules: PathRule,
): Promise<BuiltFilesystem> {
  const builder = new FilesystemBuilder(settings);
  const tree = new ArchiveTree(emptyDirectory(settings.clock.now()).attributes);
  try {
    await readArchive(builder, input, tree, rules);
    return builder.build(tree.open(), rules);
  } finally {
    builder.close();
    tree.close();
    await input.close();
  }
}

export function tarSource(archive: Path | Pieces): Source {
  if (typeof archive !== "string" && !Buffer.isBuffer(archive)) {
    return {
      isRepeatable: false,
      build: (...rest) => buildFromArchive(new ArchiveInput(archive, "the archive"), ...rest),
    };
  }
  const name = showName(archive);
  return {
    isRepeatable: !attempt(`cannot read ${name}`, () => {
      const stats = statSync(archive);
      return stats.isFIFO() || stats.isSocket() || stats.isCharacterDevice();
    }),
    build: (...rest) => buildFromArchive(new ArchiveInput(piecesOfFile(archive), name), ...rest),
  };
}
