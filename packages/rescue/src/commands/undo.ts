import { changeDevices, command, imagePaths, path } from "@btrfs-toolbox/command";
import { openDevice, undo } from "@btrfs-toolbox/host";
import { ON_DEVICES } from "./operands.ts";

export const undoCommand = command({
  ...ON_DEVICES,
  name: "undo",
  summary: "Take back a command that ran with --undo-file",
  description: "Name every device that the command changed, in any order. It is refused if one has changed since.",
  added: true,
  usage: ["[options] <file> <device>..."],
  operands: { file: path, ...ON_DEVICES.operands },
  async run({ file, devices }, context) {
    const paths = imagePaths(context, { devices });
    const saved = openDevice(file);
    try {
      await changeDevices(context, {}, (session) => undo(saved, session.openDevices(paths).devices, context.job));
    } finally {
      saved.close();
    }
    context.info(`${context.dryRun ? "Would undo" : "Undid"} the changes saved in ${saved.name}`);
  },
});
