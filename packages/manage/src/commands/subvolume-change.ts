import { CHANGES_IMAGE, command, flag, oneOrMore, option, optional, path, unsigned64 } from "@btrfs-toolbox/command";
import { showName, TreeId } from "@btrfs-toolbox/core";
import { changing, editing } from "../cli/changing.ts";
import { qgroupIdValue } from "../cli/qgroup-values.ts";
import { forEachOperand } from "../cli/reading.ts";
import { createSnapshot, createSubvolume, requireSubvolume } from "../subvolumes.ts";

const qgroups = option("i", qgroupIdValue, "make it a member of this qgroup; may be repeated").repeated();

export const create = command({
  name: "create",
  summary: "Make empty subvolumes",
  supports: [...CHANGES_IMAGE, "quiet"],
  operands: { paths: oneOrMore(path, "path") },
  options: { qgroups, parents: flag("p|parents", "make the directories above it that are missing") },
  run: ({ paths, ...options }, context) =>
    changing(context, (access) =>
      forEachOperand(context, paths, (one) => {
        context.info(`Create subvolume '${showName(createSubvolume(access, one, options))}'`);
      }),
    ),
});

export const snapshot = command({
  name: "snapshot",
  summary: "Copy a subvolume without copying its data",
  description:
    "If the destination is a directory, the snapshot goes into it under the source's name. " +
    "Subvolumes inside the source are not part of it: each leaves an empty directory.",
  supports: [...CHANGES_IMAGE, "quiet"],
  operands: { subvolume: path, destination: path },
  options: { readOnly: flag("r", "make the snapshot read-only"), qgroups },
  async run({ subvolume, destination, ...options }, context) {
    const created = await changing(context, (access) => createSnapshot(access, subvolume, destination, options));
    context.info(
      `Create ${options.readOnly ? "readonly " : ""}snapshot of '${showName(subvolume)}' in '${showName(created)}'`,
    );
  },
});

export const setDefault = command({
  name: "set-default",
  summary: "Choose the subvolume that a mount without options shows",
  usage: ["<subvolume>", "<subvolid> <path>"],
  supports: CHANGES_IMAGE,
  operands: { subvolid: optional(unsigned64), path },
  run: ({ subvolid, path }, context) =>
    editing(context, path, (editor) =>
      editor.setDefaultSubvolume((subvolid ?? requireSubvolume(editor)) || TreeId.FS_TREE),
    ),
});
