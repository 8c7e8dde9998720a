import { CHANGES_IMAGE, changeImage, command, flag, oneOrMore, path } from "@btrfs-toolbox/command";
import { findPath, removePath } from "@btrfs-toolbox/core";

export const rm = command({
  name: "rm",
  summary: "Remove files from an unmounted filesystem",
  added: true,
  supports: CHANGES_IMAGE,
  operands: { paths: oneOrMore(path, "path") },
  options: {
    recursive: flag("r|R|recursive", "remove directories and writable subvolumes, with all that is in them"),
    force: flag("f|force", "pass over a path that does not exist"),
  },
  run: ({ paths, recursive, force }, context) =>
    changeImage(context, {}, (transaction) => {
      for (const one of paths) {
        if (force && !findPath(transaction.filesystem, one, { follow: false })) continue;
        removePath(transaction, one, { ...context.job, recursive });
      }
    }),
});
