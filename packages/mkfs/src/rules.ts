import { InodeFlag, isDotDot, noRules, type PathRule, ruleAt, showName, splitPath } from "@btrfs-toolbox/core";
import { namesWithin } from "@btrfs-toolbox/host";
import type { Path } from "@btrfs-toolbox/linux";
import type { MkfsOptions } from "./options.ts";
import { invalid } from "./settings.ts";

const FLAGS = { nodatacow: InodeFlag.NODATACOW, nodatasum: InodeFlag.NODATASUM };

function namesOf(path: Path): Buffer[] {
  const names: Buffer[] = [];
  for (const name of splitPath(Buffer.from(path))) {
    if (!isDotDot(name)) names.push(name);
    else if (!names.pop()) throw invalid(`${showName(path)} leads out of the source`);
  }
  return names;
}

export function chooseRules({ subvolumes = [], inodeFlags = [] }: MkfsOptions): PathRule {
  const top = noRules();
  if (subvolumes.filter(({ isDefault }) => isDefault).length > 1)
    throw invalid("only one subvolume can be the default");
  for (const { path, readOnly, isDefault } of subvolumes) {
    const rule = ruleAt(top, namesOf(path));
    if (rule === top) throw invalid("the top of the source is a subvolume already");
    if (rule.subvolume) throw invalid(`the subvolume ${showName(path)} is given twice`);
    rule.subvolume = { readOnly, isDefault };
  }
  for (const { path, flags } of inodeFlags) {
    const rule = ruleAt(top, namesOf(path));
    rule.flags = flags.reduce((all, flag) => all | FLAGS[flag], rule.flags ?? 0n);
  }
  return top;
}

/** An image that lies in the directory would be copied into itself. */
export function omitImages(top: PathRule, images: readonly Path[], { rootdir, onWarning }: MkfsOptions): void {
  for (const image of images) {
    const names = rootdir === undefined ? undefined : namesWithin(rootdir, image);
    if (!names) continue;
    ruleAt(top, names).omit = true;
    onWarning?.(`${showName(image)} lies in the source, and is left out of itself`);
  }
}
