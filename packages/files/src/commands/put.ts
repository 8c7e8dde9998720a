import {
  CHANGES_IMAGE,
  changeImage,
  command,
  compressionValue,
  oneOrMore,
  option,
  ownerValue,
  path,
} from "@btrfs-toolbox/command";
import { putFiles } from "../put.ts";

export const put = command({
  name: "put",
  summary: "Copy files into an unmounted filesystem",
  description:
    "It copies as 'cp -a' would, all or nothing. A file that is in the way is replaced, and a directory is merged with. " +
    "A source that ends in '/.' stands for the contents of its directory.",
  added: true,
  supports: CHANGES_IMAGE,
  operands: { sources: oneOrMore(path, "source"), path },
  options: {
    compression: option("compress", compressionValue, "compress with zlib, lzo or zstd, where that saves space"),
    owner: option("owner", ownerValue, "give everything this owner"),
  },
  run: ({ sources, path, compression, owner }, context) =>
    changeImage(context, {}, (transaction) =>
      putFiles(transaction, sources, path, { ...context.job, compression, owner }),
    ),
});
