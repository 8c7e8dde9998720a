import {
  CHANGES_IMAGE,
  type Context,
  command,
  flag,
  integer,
  lastOf,
  option,
  path,
  shownAs,
  unsigned64,
  usageError,
  zeroOrMore,
} from "@btrfs-toolbox/command";
import { BtrfsError, isSubvolumeId, showName, TreeId, type Uuid } from "@btrfs-toolbox/core";
import type { WriteAccess } from "../access/editor.ts";
import { changing } from "../cli/changing.ts";
import { forEachOperand, pathOrTop, reading } from "../cli/reading.ts";
import {
  DefaultSubvolumeError,
  type Deletion,
  deleteSubvolume,
  deleteSubvolumeById,
  pendingDeletions,
  waitForDeletions,
} from "../deletion.ts";

const COMMIT_WORDS = { never: "none (default)", after: "at the end", each: "after each" } as const;

interface Request {
  readonly operands: readonly Buffer[];
  readonly commit: "after" | "each" | undefined;
  readonly id: bigint | undefined;
  readonly recursive: boolean;
}

function deleteAll(access: WriteAccess, { operands, commit, id, recursive }: Request, context: Context): number {
  // An image's dry run goes through everything, on an overlay.
  const dryRun = context.dryRun && !access.isImage;
  // The latest directory of each filesystem: a later operand may delete an earlier one.
  const uncommitted = new Map<Uuid, Buffer>();
  let isRefused = false;
  const status = forEachOperand(context, [...operands.entries()], ([index, operand]) => {
    const commits = commit === "each" || (commit === "after" && index === operands.length - 1);
    const onDelete = ({ id, path }: Deletion): void =>
      context.info(`Delete subvolume ${id} (${commits ? "commit" : "no-commit"}): '${showName(path)}'`);
    const options = { recursive, dryRun, onDelete };
    try {
      const survivor =
        id === undefined
          ? deleteSubvolume(access, operand, options)
          : deleteSubvolumeById(access, operand, id, options);
      if (!commit || dryRun || access.isImage) return;
      access.open(survivor, (editor) => (commit === "each" ? editor.commit() : uncommitted.set(editor.fsid, survivor)));
    } catch (error) {
      if (!(error instanceof DefaultSubvolumeError)) throw error;
      context.warn(error.message);
      isRefused = true;
    }
  });
  for (const survivor of uncommitted.values()) access.open(survivor, (editor) => editor.commit());
  return isRefused ? 1 : status;
}

export const deleteCommand = command({
  name: "delete",
  summary: "Delete subvolumes",
  description:
    "On a mounted filesystem the name goes at once, and the space comes back later: 'subvolume sync' waits for that. " +
    "Until the next commit, a crash brings the subvolume back. In an image the space is freed before the command ends.",
  usage: ["[options] <subvolume>...", "[options] -i|--subvolid <subvolid> <path>"],
  supports: [...CHANGES_IMAGE, "verbose", "quiet"],
  operands: { paths: zeroOrMore(path, "subvolume") },
  options: {
    commit: lastOf({
      after: flag("c|commit-after", "commit once, after the last one"),
      each: flag("C|commit-each", "commit after each one"),
    }),
    id: option("i|subvolid", shownAs("ID", unsigned64), "delete the subvolume with this id, in the path's filesystem"),
    recursive: flag("R|recursive", "delete the subvolumes inside it too"),
  },
  run({ paths, commit, id, recursive }, context) {
    if (id === undefined && paths.length === 0) throw usageError("missing <subvolume>");
    if (id !== undefined && paths.length > 1) throw usageError("with --subvolid, give one path");
    const operands = id === undefined ? paths : [pathOrTop(context, paths[0])];
    context.verbose(`Transaction commit: ${COMMIT_WORDS[commit ?? "never"]}`);
    const request = { operands, commit, id, recursive };
    return changing(context, (access) => deleteAll(access, request, context), { rehearses: true });
  },
});

export const sync = command({
  name: "sync",
  summary: "Wait until deleted subvolumes have given back their space",
  description: "Without ids, it waits for those that are deleted by now.",
  supports: ["image", "quiet"],
  operands: { path, ids: zeroOrMore(unsigned64, "subvolid") },
  options: {
    seconds: option("s", shownAs("SECONDS", integer(1, 86400)), "look this often; by default every second").default(1),
  },
  run: ({ path, ids, seconds }, context) =>
    reading(context, async (access) => {
      const invalid = ids.find((id) => id === TreeId.FS_TREE || !isSubvolumeId(id));
      if (invalid !== undefined)
        throw new BtrfsError("invalid-argument", `${invalid} is not the id of a subvolume that can be deleted`);
      const awaited = ids.length > 0 ? [...new Set(ids)] : access.open(path, pendingDeletions);
      if (awaited.length > 0) context.info(`Waiting for ${awaited.length} subvolume${awaited.length > 1 ? "s" : ""}`);
      let done = 0;
      for await (const id of waitForDeletions(access, path, awaited, seconds)) {
        context.info(`Subvolume id ${id} is gone (${++done}/${awaited.length})`);
      }
    }),
});
