import { command, oneOrMore, path, readImage } from "@btrfs-toolbox/command";
import { filePieces } from "../read.ts";

export const cat = command({
  name: "cat",
  summary: "Print files of an unmounted filesystem",
  description: "Checksums are verified. It stops at the first file that cannot be read.",
  added: true,
  supports: ["image"],
  operands: { paths: oneOrMore(path, "path") },
  run: ({ paths }, context) =>
    readImage(context, {}, (filesystem) => {
      for (const one of paths) for (const piece of filePieces(filesystem, one)) context.write(piece);
    }),
});
