import { CHANGES_IMAGE, changeImage, command, flag, oneOrMore, option, ownerValue, path } from "@btrfs-toolbox/command";
import { makeDirectories } from "@btrfs-toolbox/core";

export const mkdir = command({
  name: "mkdir",
  summary: "Make directories in an unmounted filesystem",
  added: true,
  supports: CHANGES_IMAGE,
  operands: { paths: oneOrMore(path, "path") },
  options: {
    parents: flag("p|parents", "make missing parents too, and accept a directory that exists"),
    owner: option("owner", ownerValue, "give them this owner, in place of their parent's"),
  },
  run: ({ paths, parents, owner }, context) =>
    changeImage(context, {}, (transaction) => {
      for (const one of paths) makeDirectories(transaction, one, { parents, owner });
    }),
});
