// What the new filesystem holds: the source's files, and beside them a subvolume with the saved image.
import {
  emptyDirectory,
  type FileAttributes,
  type FileContents,
  type FileSource,
  InodeFlag,
  noRules,
  type PathRule,
  ruleAt,
  type SourceEntry,
  type Xattr,
} from "@btrfs-toolbox/core";
import { IMAGE_NAME } from "./saved-image.ts";
import type { SourceFilesystem } from "./source/source.ts";

export interface Treatment {
  readonly keepsXattrs: boolean;
  readonly keepsChecksums: boolean;
  readonly onFile: () => void;
}

class TreatedFile implements FileSource {
  readonly attributes: FileAttributes;
  readonly linkId?: string;

  constructor(
    private readonly file: FileSource,
    private readonly treatment: Treatment,
    private readonly added?: SourceEntry,
  ) {
    this.attributes = file.attributes;
    this.linkId = file.linkId;
    treatment.onFile();
  }

  xattrs(): Xattr[] {
    return this.treatment.keepsXattrs ? this.file.xattrs() : [];
  }

  *entries(): Generator<SourceEntry, void> {
    for (const entry of this.file.entries()) yield new TreatedEntry(entry, this.treatment);
    if (this.added) yield this.added;
  }

  linkTarget(): Buffer {
    return this.file.linkTarget();
  }

  contents(): FileContents {
    return this.file.contents();
  }
}

class TreatedEntry implements SourceEntry {
  readonly name: Buffer;

  constructor(
    private readonly entry: SourceEntry,
    private readonly treatment: Treatment,
  ) {
    this.name = entry.name;
  }

  open(): FileSource {
    return new TreatedFile(this.entry.open(), this.treatment);
  }
}

/** `ext2_saved`, or where the source has that name already, `ext2_saved0` and so on. */
function savedName({ summary, root }: SourceFilesystem): Buffer {
  const usual = `${summary.type}_saved`;
  const taken = new Set(Array.from(root.entries(), ({ name }) => name.toString("latin1")));
  let name = usual;
  for (let number = 0; taken.has(name); number++) name = `${usual}${number}`;
  return Buffer.from(name);
}

export function newContents(
  source: SourceFilesystem,
  image: FileSource,
  treatment: Treatment,
): { top: FileSource; rules: PathRule } {
  const name = savedName(source);
  const saved = { ...emptyDirectory(image.attributes.mtime), entries: () => [{ name: IMAGE_NAME, open: () => image }] };
  const rules = noRules();
  const savedRule = ruleAt(rules, [name]);
  savedRule.subvolume = {};
  if (!treatment.keepsChecksums) rules.flags = savedRule.flags = InodeFlag.NODATASUM;
  return { top: new TreatedFile(source.root, treatment, { name, open: () => saved }), rules };
}
