import { CHANGES_IMAGE, command, name, optional, usageError } from "@btrfs-toolbox/command";
import { showName } from "@btrfs-toolbox/core";
import type { Access } from "../access/view.ts";
import { changing } from "../cli/changing.ts";
import { findTarget } from "../cli/objects.ts";
import { filesystemPath, pathOrTop, reading } from "../cli/reading.ts";
import { LABEL } from "../properties.ts";

export const label = command({
  name: "label",
  summary: "Show or set the label of a filesystem",
  usage: ["<mount point>|<device> [<new label>]"],
  description: "With --image, the mount point is /.",
  supports: [...CHANGES_IMAGE, "json"],
  operands: { path: filesystemPath, newLabel: optional(name) },
  async run({ path: operand, newLabel }, context) {
    const { path, devices } = findTarget(context, pathOrTop(context, operand), () => true);
    if (newLabel === undefined) {
      const read = (access: Access): Buffer => {
        if (!access.isImage || access.typeOf(path)) return access.open(path, (view) => view.label());
        throw usageError(`the image has no '${showName(path)}'; to set the label, give / and then the label`);
      };
      const current = await reading(context, read, devices);
      context.report({ label: current }, () => showName(current));
    } else if (context.format === "json") throw usageError("setting a label has no JSON output");
    else
      await changing(context, (access) => access.open(path, (editor) => LABEL.set(editor, newLabel, false)), {
        devices,
      });
  },
});
