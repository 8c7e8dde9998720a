import {
  CHANGES_IMAGE,
  type Context,
  choice,
  command,
  flag,
  name,
  option,
  optional,
  path,
  shownAs,
  text,
} from "@btrfs-toolbox/command";
import { showName } from "@btrfs-toolbox/core";
import { BTRFS_FILESYSTEM_TYPE, filesystemType } from "@btrfs-toolbox/linux";
import type { View } from "../access/view.ts";
import { changing } from "../cli/changing.ts";
import { findTarget, type Target } from "../cli/objects.ts";
import { REPORTS, reading } from "../cli/reading.ts";
import { type ObjectType, objectTypes, propertiesOf, propertyNamed } from "../properties.ts";

const TYPES: Readonly<Record<string, ObjectType>> = {
  s: "subvol",
  subvol: "subvol",
  f: "filesystem",
  filesystem: "filesystem",
  i: "inode",
  inode: "inode",
  d: "device",
  device: "device",
};

const type = option(
  "t",
  shownAs("TYPE", choice(TYPES)),
  "take the object for a s[ubvol], f[ilesystem], i[node] or d[evice]",
);

/** A file on btrfs has properties of its own, even if it is an image. */
function objectAt(
  context: Context,
  object: Buffer,
  wanted: ObjectType | undefined,
): Target & { types(view: View): ObjectType[] } {
  const target = findTarget(context, object, (file) =>
    wanted ? wanted === "device" : filesystemType(file) !== BTRFS_FILESYSTEM_TYPE,
  );
  return { ...target, types: (view) => (wanted ? [wanted] : target.isDevice ? ["device"] : objectTypes(view)) };
}

function inspect<T>(
  context: Context,
  object: Buffer,
  wanted: ObjectType | undefined,
  action: (view: View, types: ObjectType[]) => T,
): Promise<T> {
  const { path, devices, types } = objectAt(context, object, wanted);
  return reading(context, (access) => access.open(path, (view) => action(view, types(view)), { files: true }), devices);
}

export const get = command({
  name: "get",
  summary: "Show one property of an object, or all that are set",
  supports: REPORTS,
  operands: { object: path, name: optional(text) },
  options: { type },
  async run({ object, name, type }, context) {
    const values = await inspect(context, object, type, (view, types) => {
      const properties = name === undefined ? propertiesOf(types) : [propertyNamed(name, types)];
      return Object.fromEntries(properties.map((property) => [property.name, property.get(view)]));
    });
    context.report(values, () =>
      Object.entries(values).flatMap(([key, value]) =>
        value === undefined ? [] : `${key}=${typeof value === "boolean" ? value : showName(value)}`,
      ),
    );
  },
});

export const list = command({
  name: "list",
  summary: "List the properties that an object can have",
  supports: REPORTS,
  operands: { object: path },
  options: { type },
  async run({ object, type }, context) {
    const properties = await inspect(context, object, type, (_, types) => propertiesOf(types));
    const entries = properties.map(({ name, description }) => ({ name, description }));
    context.report(entries, () => entries.map(({ name, description }) => name.padEnd(20) + description));
  },
});

export const set = command({
  name: "set",
  summary: "Set a property of an object",
  description:
    "A subvolume has 'ro', which is true or false. A mount point or a device has 'label'. A file or directory has " +
    "'compression', which applies to what is written from then on: zlib, lzo, zstd, none, or empty to follow the mount.",
  supports: CHANGES_IMAGE,
  operands: { object: path, name: text, value: name },
  options: { type, force: flag("f", "make a received subvolume writable, and clear its received UUID") },
  run({ object, name, value, type, force }, context) {
    const { path, devices, types } = objectAt(context, object, type);
    return changing(
      context,
      (access) =>
        access.open(path, (editor) => propertyNamed(name, types(editor)).set(editor, value, force), { files: true }),
      { devices },
    );
  },
});
