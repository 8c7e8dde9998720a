import {
  address,
  type Context,
  command,
  flag,
  imagePaths,
  integer,
  option,
  optional,
  path,
  shownAs,
  text,
  unsigned64,
  usageError,
} from "@btrfs-toolbox/command";
import {
  BtrfsError,
  below,
  type Filesystem,
  formatSize,
  ItemType,
  isUnreadable,
  keyText,
  Mode,
  modeType,
  RootItem,
  SUPERBLOCK_OFFSETS,
  showName,
  TreeId,
  u64,
} from "@btrfs-toolbox/core";
import { type ImageOptions, openImage } from "@btrfs-toolbox/host";
import { pathMatcher } from "../path-regex.ts";
import { type RestoreOptions, type RestoreSummary, restoreFiles } from "../restore.ts";
import { startingDirectory } from "../restore-start.ts";

/** Opens with the chosen superblock, or failing that with the first good one after it. */
async function openAnyhow(
  paths: Buffer[],
  first: number,
  options: ImageOptions,
  context: Context,
): Promise<Filesystem> {
  let failure: BtrfsError | undefined;
  for (let superblockCopy = first; superblockCopy < SUPERBLOCK_OFFSETS.length; superblockCopy++) {
    try {
      const filesystem = await openImage(paths, { ...options, superblockCopy });
      if (failure) context.warn(`superblock ${first} is not usable; using copy ${superblockCopy}`);
      return filesystem;
    } catch (error) {
      // What was another filesystem's before this one may still have its spare superblock.
      if (!(error instanceof BtrfsError) || !(failure || isUnreadable(error))) throw error;
      failure ??= error;
    }
  }
  throw failure;
}

function listRoots(filesystem: Filesystem, context: Context): void {
  const tree = filesystem.tree(TreeId.ROOT_TREE);
  tree.rootBlock();
  const items = [...tree.items({ onUnreadable: ({ message }) => context.warn(message) })];
  const roots = items
    .filter(({ key }) => key.type === ItemType.ROOT_ITEM)
    .map(({ key, data }) => ({
      key,
      bytenr: u64.read(data, RootItem.offsetOf.bytenr),
      level: RootItem.get.level(data),
    }));
  context.report(
    roots,
    () => roots.map(({ key, bytenr, level }) => ` tree key ${keyText(key)} ${bytenr} level ${level}`),
    "roots",
  );
}

function narrator(destination: Buffer, context: Context): RestoreOptions["onEvent"] {
  let hasHinted = false;
  return (event, relative, source) => {
    if (event === "restored" && context.verbosity < 1) return;
    const shown = showName(below(destination, relative));
    if (event === "snapshot")
      context.info(`Skipping snapshot ${showName(relative.subarray(relative.lastIndexOf("/") + 1))}`);
    else if (event === "existing") {
      context.verbose(`Skipping existing file ${shown}`, hasHinted ? 1 : 0);
      if (!hasHinted) context.info("If you wish to overwrite use -o");
      hasHinted = true;
    } else if (source && modeType(source.attributes.mode) === Mode.SYMLINK) {
      context.verbose(`SYMLINK: '${shown}' => '${showName(source.linkTarget())}'`);
    } else context.verbose(`Restoring ${shown}`);
  };
}

const counted = (count: number, one: string, many = `${one}s`): string => `${count} ${count === 1 ? one : many}`;

function summaryLine(summary: RestoreSummary, dryRun: boolean): string {
  const { files, directories, symlinks, bytes, incomplete, lost, existing, skipped } = summary;
  const done = `${counted(files, "file")} (${formatSize(bytes)}), ${counted(directories, "directory", "directories")} and ${counted(symlinks, "symlink")}`;
  const rest = Object.entries({ incomplete, "already there": existing, skipped }).filter(([, count]) => count > 0);
  return `${dryRun ? "Would restore" : "Restored"} ${done}; ${[`${lost} lost`, ...rest.map(([what, count]) => `${count} ${what}`)].join(", ")}`;
}

function warnOfDoubts(summary: RestoreSummary, hasPattern: boolean, context: Context): void {
  const { files, symlinks, existing, skipped, lost, unverified } = summary;
  if (unverified > 0) context.warn(`${counted(unverified, "file")} could not be verified: the checksums are lost`);
  if (hasPattern && files + symlinks + existing + skipped + lost === 0) {
    context.warn(
      "--path-regex matched no file; it must also match each directory on the way, as ^/(|home(|/.*))$ does",
    );
  }
}

/** Says how to go on, after damage. */
function advising<T>(advice: string, action: () => T): T {
  try {
    return action();
  } catch (error) {
    throw isUnreadable(error) ? new BtrfsError(error.code, `${error.message}; ${advice}`, { cause: error }) : error;
  }
}

export const restore = command({
  name: "restore",
  summary: "Copy what can be saved out of a damaged filesystem",
  description: "The filesystem is only read. Name the other members of an array of images with --image.",
  usage: ["[options] <device> <path>", "[options] -l <device>"],
  supports: ["json", "dry-run", "image", "partition", "verbose"],
  operands: { device: optional(path), path: optional(path) },
  options: {
    dryRun: flag("D|dry-run", "write nothing; with -v, list what would be restored"),
    ignoreErrors: flag("i|ignore-errors", "carry on past what cannot be read"),
    overwrite: flag("o|overwrite", "replace files that are there"),
    metadata: flag("m|metadata", "set owners, modes and times"),
    symlinks: flag("S|symlink|symlinks", "restore symlinks"),
    snapshots: flag("s|snapshots", "restore snapshots"),
    xattrs: flag("x|xattr", "set extended attributes and ACLs"),
    pattern: option(
      "path-regex",
      shownAs("REGEX", text),
      "only paths that match, along with each directory above them",
    ),
    ignoreCase: flag("c", "ignore letter case in --path-regex"),
    findDirectory: flag("d", "start at the first directory that can be found"),
    list: flag("l|list-roots", "only list the trees"),
    rootBlock: option("f", address, "start at the subvolume whose root block is here"),
    root: option("r|root", shownAs("ID", unsigned64), "start at this subvolume"),
    treeRoot: option("t", address, "use the root tree whose root block is here"),
    copy: option("u|super", shownAs("COPY", integer(0, 2)), "use this copy of the superblock").default(0),
  },
  async run({ device, path: last, list, pattern, ignoreCase, copy, treeRoot, ...options }, context) {
    // Where --image names every device, a lone operand is the destination.
    const isLone = !list && !last && context.images.length > 0;
    const devices = device && !isLone ? [device] : [];
    const destination = isLone ? device : last;
    if (!list && !destination?.length)
      throw usageError("missing <path>; usage: btrfs restore [options] <device> <path>");
    if (options.root !== undefined && options.rootBlock !== undefined) throw usageError("give -f or -r, not both");
    const matches = pattern === undefined ? undefined : pathMatcher(pattern, ignoreCase);
    const dryRun = options.dryRun || context.dryRun;
    const { partition, offset } = context;
    const onChunkDamage = ({ message }: BtrfsError): void => context.warn(message);
    const opening = { partition, offset, treeRoot, tolerate: { generation: true }, onChunkDamage };
    const filesystem = await openAnyhow(imagePaths(context, { devices }), copy, opening, context);
    const findRoot = "btrfs-find-root may find an older root to give to -t";
    try {
      if (list || !destination) return advising(findRoot, () => listRoots(filesystem, context));
      const from = advising(findRoot, () => startingDirectory(filesystem, options));
      if (options.findDirectory) context.info(`Using objectid ${from.inode} for first dir`);
      if (dryRun) context.info("This is a dry-run, no files are going to be restored");
      const onEvent = narrator(destination, context);
      const summary = advising(options.ignoreErrors ? findRoot : "-i carries on past damage", () =>
        restoreFiles(filesystem, destination, { ...options, ...context.job, from, dryRun, matches, onEvent }),
      );
      warnOfDoubts(summary, matches !== undefined, context);
      context.report(summary, () => summaryLine(summary, dryRun));
    } finally {
      filesystem.close();
    }
  },
});
