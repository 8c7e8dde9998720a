// Every command and program, a line each. A module is loaded only when one of its commands is wanted.

/** Gives a module that exports, among whatever else, the command whose `name` is the key's last word. */
export type Loader = () => Promise<object>;

/** A group appears once it has a command. */
export const GROUPS: Readonly<Record<string, string>> = {
  balance: "Move chunks between devices, or to another profile",
  device: "Add, remove and examine the devices of a filesystem",
  filesystem: "Examine and change a filesystem as a whole",
  "inspect-internal": "Look at the structures inside a filesystem",
  property: "Read and set properties of files, subvolumes and devices",
  qgroup: "Arrange quota groups and set their limits",
  quota: "Turn the accounting of space on and off",
  replace: "Put one device in the place of another",
  rescue: "Mend particular kinds of damage",
  scrub: "Verify every checksum, and heal from good copies",
  subvolume: "Create, list and delete subvolumes and snapshots",
};

/** A key that names a group gives the command to run when no member of it fits. */
export const COMMANDS: Readonly<Record<string, Loader>> = {
  // balance
  balance: () => import("@btrfs-toolbox/balance/commands/balance-start"),
  "balance start": () => import("@btrfs-toolbox/balance/commands/balance-start"),
  "balance pause": () => import("@btrfs-toolbox/balance/commands/balance-control"),
  "balance resume": () => import("@btrfs-toolbox/balance/commands/balance-control"),
  "balance cancel": () => import("@btrfs-toolbox/balance/commands/balance-control"),
  "balance status": () => import("@btrfs-toolbox/balance/commands/balance-control"),

  // device
  "device add": () => import("@btrfs-toolbox/balance/commands/device-change"),
  "device remove": () => import("@btrfs-toolbox/balance/commands/device-change"),

  // filesystem
  "filesystem defragment": () => import("@btrfs-toolbox/balance/commands/defragment"),
  "filesystem resize": () => import("@btrfs-toolbox/balance/commands/resize"),

  // inspect-internal
  "inspect-internal dump-super": () => import("@btrfs-toolbox/inspect/commands/dump-super"),
  "inspect-internal dump-tree": () => import("@btrfs-toolbox/inspect/commands/dump-tree"),
  "inspect-internal tree-stats": () => import("@btrfs-toolbox/inspect/commands/tree-stats"),

  // property

  // qgroup and quota

  // replace
  "replace start": () => import("@btrfs-toolbox/balance/commands/replace"),
  "replace status": () => import("@btrfs-toolbox/balance/commands/replace"),
  "replace cancel": () => import("@btrfs-toolbox/balance/commands/replace"),

  // rescue

  // scrub
  "scrub start": () => import("@btrfs-toolbox/balance/commands/scrub-start"),
  "scrub resume": () => import("@btrfs-toolbox/balance/commands/scrub-start"),
  "scrub status": () => import("@btrfs-toolbox/balance/commands/scrub-status"),
  "scrub cancel": () => import("@btrfs-toolbox/balance/commands/scrub-status"),
  "scrub limit": () => import("@btrfs-toolbox/balance/commands/scrub-status"),

  // subvolume

  // Making and changing: mkfs, tune, convert, image
  tune: () => import("@btrfs-toolbox/tune/commands/tune"),

  // Checking and restoring
  restore: () => import("@btrfs-toolbox/files/commands/restore"),
  check: () => import("@btrfs-toolbox/check/commands/check"),

  // Sending and receiving

  // Files in an image
  cat: () => import("@btrfs-toolbox/files/commands/cat"),
  get: () => import("@btrfs-toolbox/files/commands/get"),
  ls: () => import("@btrfs-toolbox/files/commands/ls"),

  // About the program
  completion: () => import("./completion.ts"),
  help: () => import("./about.ts"),
  version: () => import("./about.ts"),
};

/** Other names for a command or group. One appears once its target does. */
export const ALIASES: Readonly<Record<string, { readonly target: string; readonly hidden?: boolean }>> = {
  "device delete": { target: "device remove" },
  "device replace": { target: "replace" },
  "filesystem balance": { target: "balance", hidden: true },
};

/**
 * The other names that the launcher answers to: a key of `COMMANDS`, or a module with a command of the program's name.
 * Each also needs a link in bin/ and an entry under `bin` in package.json.
 */
export const PROGRAMS: Readonly<Record<string, string | Loader>> = {
  // Making and changing
  btrfstune: "tune",
  // Checking and rescuing
  "btrfs-find-root": () => import("@btrfs-toolbox/inspect/commands/find-root"),
  "btrfs-map-logical": () => import("@btrfs-toolbox/inspect/commands/map-logical"),
};
