import { command, dispatch, FULL_HELP, flag, name, versionText, zeroOrMore } from "@btrfs-toolbox/command";
import { PROGRAM_NAMES, rootGroup } from "./tree.ts";

export const help = command({
  name: "help",
  summary: "List the commands, or explain one",
  operands: { words: zeroOrMore(name, "command") },
  options: {
    full: FULL_HELP,
    box: flag("box", "list the other names that this program answers to"),
  },
  async run({ words, full, box }, context) {
    if (!box) {
      const args = [Buffer.from("--help"), ...words, ...(full ? [Buffer.from("--full")] : [])];
      return dispatch("btrfs", rootGroup(), args, context.streams);
    }
    context.print("Standalone tools built in, chosen by the name of a link to this program:");
    for (const program of PROGRAM_NAMES.slice(1).sort()) context.print(`- ${program}`);
    return 0;
  },
});

export const version = command({
  name: "version",
  summary: "Show the version and the built-in features",
  run: (_, context) => context.print(versionText("btrfs")),
});
