import { BtrfsError, LABEL_SIZE, NIL_UUID, ObjectId, showName } from "@btrfs-toolbox/core";
import type { Editor } from "./access/editor.ts";
import type { View } from "./access/view.ts";
import { requireSubvolume } from "./subvolumes.ts";

export type ObjectType = "subvol" | "filesystem" | "inode" | "device";

export interface Property {
  readonly name: string;
  readonly description: string;
  readonly types: readonly ObjectType[];
  /** Undefined when it is not set. */
  get(view: View): Buffer | boolean | undefined;
  set(editor: Editor, value: Buffer, force: boolean): void;
}

function invalidValue(value: Buffer, property: string, expected: string): BtrfsError {
  return new BtrfsError("invalid-argument", `invalid value '${showName(value)}' for ${property}: expected ${expected}`);
}

const READ_ONLY: Property = {
  name: "ro",
  description: "read-only status of a subvolume",
  types: ["subvol"],
  get(view) {
    requireSubvolume(view);
    return view.subvolume().readOnly;
  },
  set(editor, value, force) {
    const word = value.toString().toLowerCase();
    if (word !== "true" && word !== "false") throw invalidValue(value, "ro", "true or false");
    requireSubvolume(editor);
    const { readOnly, receivedUuid } = editor.subvolume();
    // Once it can differ from what was sent, it must not pass for the base of an incremental stream.
    const losesOrigin = word === "false" && receivedUuid !== NIL_UUID && (readOnly || force);
    if (losesOrigin && !force) {
      const wayOut = "take a writable snapshot, or use -f and lose it as a base for incremental streams";
      throw new BtrfsError("read-only", `cannot flip ro->rw with received_uuid set: ${wayOut}`);
    }
    editor.setReadOnly(word === "true");
    if (losesOrigin) editor.forgetReceived();
  },
};

function requireLabel(label: Buffer): Buffer {
  if (label.length < LABEL_SIZE) return label;
  throw new BtrfsError("invalid-argument", `the label has ${label.length} bytes, and at most ${LABEL_SIZE - 1} fit`);
}

export const LABEL: Property = {
  name: "label",
  description: "label of the filesystem",
  types: ["filesystem", "device"],
  get: (view) => view.label(),
  set: (editor, value) => editor.setLabel(requireLabel(value)),
};

const COMPRESSION: Property = {
  name: "compression",
  description: "compression algorithm for the file or directory",
  types: ["inode"],
  get: (view) => view.compression(),
  set(editor, value) {
    const word = value.toString().toLowerCase();
    if (!/^(|no|none|lzo|(zlib|zstd)(:-?\d+)?)$/.test(word)) {
      throw invalidValue(value, "compression", 'zlib, lzo, zstd, no, none or ""');
    }
    editor.setCompression(Buffer.from(word));
  },
};

const PROPERTIES = [READ_ONLY, LABEL, COMPRESSION];

/** What the view's path can stand for. */
export function objectTypes(view: View): ObjectType[] {
  const isSubvolume = view.location.inode === ObjectId.ROOT_DIR;
  return ["inode", ...(isSubvolume ? (["subvol"] as const) : []), ...(view.isTop() ? (["filesystem"] as const) : [])];
}

export function propertiesOf(types: readonly ObjectType[]): Property[] {
  return PROPERTIES.filter((property) => property.types.some((type) => types.includes(type)));
}

export function propertyNamed(name: string, types: readonly ObjectType[]): Property {
  const property = PROPERTIES.find((candidate) => candidate.name === name);
  if (!property) {
    const known = PROPERTIES.map((one) => one.name).join(", ");
    throw new BtrfsError("invalid-argument", `unknown property '${showName(name)}': expected one of ${known}`);
  }
  if (propertiesOf(types).includes(property)) return property;
  const needed = property.types.join(" or ");
  throw new BtrfsError(
    "invalid-argument",
    `object is not compatible with property: ${name}, which belongs to a ${needed}`,
  );
}
