// The values of mkfs's own options.
import { choice, shownAs, usageError, type ValueType } from "@btrfs-toolbox/command";
import { type ProfileName, Profiles, showName } from "@btrfs-toolbox/core";
import type { InodeFlagsRule, SubvolumeRule } from "../options.ts";

export const profile = shownAs("PROFILE", choice(Object.keys(Profiles) as ProfileName[]));

/** What comes before the first colon, in lower case, and the bytes after it. */
function splitPrefix(bytes: Buffer): [string, Buffer] {
  const colon = bytes.indexOf(":");
  return [bytes.toString("latin1", 0, Math.max(0, colon)).toLowerCase(), bytes.subarray(colon + 1)];
}

export const subvolumeRule: ValueType<SubvolumeRule> = {
  placeholder: "[TYPE:]DIR",
  parse(bytes) {
    const [type, path] = splitPrefix(bytes);
    // Any other colon is part of the name.
    if (!["rw", "ro", "default", "default-ro"].includes(type)) return { path: bytes };
    return { path, readOnly: type.endsWith("ro"), isDefault: type.startsWith("default") };
  },
};

export const inodeFlagsRule: ValueType<InodeFlagsRule> = {
  placeholder: "FLAGS:PATH",
  parse(bytes, subject) {
    const [words, path] = splitPrefix(bytes);
    const flags = words.split(",");
    if (flags.every((flag) => flag === "nodatacow" || flag === "nodatasum")) return { path, flags };
    throw usageError(`invalid value '${showName(bytes)}' for ${subject}: expected nodatacow or nodatasum, then :PATH`);
  },
};
