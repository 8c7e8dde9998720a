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

  "device ready": () => import("@btrfs-toolbox/manage/commands/device-scan"),
  "device scan": () => import("@btrfs-toolbox/manage/commands/device-scan"),
  "device stats": () => import("@btrfs-toolbox/manage/commands/device-stats"),
  "device usage": () => import("@btrfs-toolbox/manage/commands/device-usage"),

  // filesystem
  "filesystem defragment": () => import("@btrfs-toolbox/balance/commands/defragment"),
  "filesystem resize": () => import("@btrfs-toolbox/balance/commands/resize"),
  "filesystem commit-stats": () => import("@btrfs-toolbox/manage/commands/filesystem-commit"),
  "filesystem df": () => import("@btrfs-toolbox/manage/commands/filesystem-df"),
  "filesystem du": () => import("@btrfs-toolbox/manage/commands/filesystem-du"),
  "filesystem label": () => import("@btrfs-toolbox/manage/commands/filesystem-label"),
  "filesystem mkswapfile": () => import("@btrfs-toolbox/manage/commands/swapfile"),
  "filesystem show": () => import("@btrfs-toolbox/manage/commands/filesystem-show"),
  "filesystem sync": () => import("@btrfs-toolbox/manage/commands/filesystem-commit"),
  "filesystem usage": () => import("@btrfs-toolbox/manage/commands/filesystem-usage"),

  // inspect-internal
  "inspect-internal inode-resolve": () => import("@btrfs-toolbox/manage/commands/inspect-resolve"),
  "inspect-internal list-chunks": () => import("@btrfs-toolbox/manage/commands/inspect-chunks"),
  "inspect-internal logical-resolve": () => import("@btrfs-toolbox/manage/commands/inspect-resolve"),
  "inspect-internal map": () => import("@btrfs-toolbox/manage/commands/inspect-map"),
  "inspect-internal map-swapfile": () => import("@btrfs-toolbox/manage/commands/swapfile"),
  "inspect-internal min-dev-size": () => import("@btrfs-toolbox/manage/commands/inspect-chunks"),
  "inspect-internal rootid": () => import("@btrfs-toolbox/manage/commands/inspect-resolve"),
  "inspect-internal subvolid-resolve": () => import("@btrfs-toolbox/manage/commands/inspect-resolve"),
  "inspect-internal dump-super": () => import("@btrfs-toolbox/inspect/commands/dump-super"),
  "inspect-internal dump-tree": () => import("@btrfs-toolbox/inspect/commands/dump-tree"),
  "inspect-internal tree-stats": () => import("@btrfs-toolbox/inspect/commands/tree-stats"),

  // property
  "property get": () => import("@btrfs-toolbox/manage/commands/property"),
  "property list": () => import("@btrfs-toolbox/manage/commands/property"),
  "property set": () => import("@btrfs-toolbox/manage/commands/property"),

  // qgroup and quota
  "qgroup assign": () => import("@btrfs-toolbox/manage/commands/qgroup-change"),
  "qgroup clear-stale": () => import("@btrfs-toolbox/manage/commands/qgroup-change"),
  "qgroup create": () => import("@btrfs-toolbox/manage/commands/qgroup-change"),
  "qgroup destroy": () => import("@btrfs-toolbox/manage/commands/qgroup-change"),
  "qgroup limit": () => import("@btrfs-toolbox/manage/commands/qgroup-change"),
  "qgroup remove": () => import("@btrfs-toolbox/manage/commands/qgroup-change"),
  "qgroup show": () => import("@btrfs-toolbox/manage/commands/qgroup-show"),
  "quota disable": () => import("@btrfs-toolbox/manage/commands/quota"),
  "quota enable": () => import("@btrfs-toolbox/manage/commands/quota"),
  "quota rescan": () => import("@btrfs-toolbox/manage/commands/quota"),
  "quota status": () => import("@btrfs-toolbox/manage/commands/quota"),

  // replace
  "replace start": () => import("@btrfs-toolbox/balance/commands/replace"),
  "replace status": () => import("@btrfs-toolbox/balance/commands/replace"),
  "replace cancel": () => import("@btrfs-toolbox/balance/commands/replace"),

  // rescue
  "rescue chunk-recover": () => import("@btrfs-toolbox/rescue/commands/chunk-recover"),
  "rescue super-recover": () => import("@btrfs-toolbox/rescue/commands/superblocks"),
  "rescue zero-log": () => import("@btrfs-toolbox/rescue/commands/superblocks"),
  "rescue fix-device-size": () => import("@btrfs-toolbox/rescue/commands/mend"),
  "rescue fix-data-checksum": () => import("@btrfs-toolbox/rescue/commands/fix-data-checksum"),
  "rescue create-control-device": () => import("@btrfs-toolbox/rescue/commands/control-device"),
  "rescue clear-ino-cache": () => import("@btrfs-toolbox/rescue/commands/mend"),
  "rescue clear-space-cache": () => import("@btrfs-toolbox/rescue/commands/mend"),
  "rescue clear-uuid-tree": () => import("@btrfs-toolbox/rescue/commands/mend"),
  "rescue undo": () => import("@btrfs-toolbox/rescue/commands/undo"),

  // scrub
  "scrub start": () => import("@btrfs-toolbox/balance/commands/scrub-start"),
  "scrub resume": () => import("@btrfs-toolbox/balance/commands/scrub-start"),
  "scrub status": () => import("@btrfs-toolbox/balance/commands/scrub-status"),
  "scrub cancel": () => import("@btrfs-toolbox/balance/commands/scrub-status"),
  "scrub limit": () => import("@btrfs-toolbox/balance/commands/scrub-status"),

  // subvolume
  "subvolume create": () => import("@btrfs-toolbox/manage/commands/subvolume-change"),
  "subvolume delete": () => import("@btrfs-toolbox/manage/commands/subvolume-delete"),
  "subvolume find-new": () => import("@btrfs-toolbox/manage/commands/subvolume-find-new"),
  "subvolume get-default": () => import("@btrfs-toolbox/manage/commands/subvolume-show"),
  "subvolume list": () => import("@btrfs-toolbox/manage/commands/subvolume-list"),
  "subvolume set-default": () => import("@btrfs-toolbox/manage/commands/subvolume-change"),
  "subvolume show": () => import("@btrfs-toolbox/manage/commands/subvolume-show"),
  "subvolume snapshot": () => import("@btrfs-toolbox/manage/commands/subvolume-change"),
  "subvolume sync": () => import("@btrfs-toolbox/manage/commands/subvolume-delete"),

  // Making and changing: mkfs, tune, convert, image
  image: () => import("@btrfs-toolbox/rescue/commands/image"),
  mkfs: () => import("@btrfs-toolbox/mkfs/commands/mkfs"),
  convert: () => import("@btrfs-toolbox/convert/commands/convert"),
  tune: () => import("@btrfs-toolbox/tune/commands/tune"),

  // Checking and restoring
  restore: () => import("@btrfs-toolbox/files/commands/restore"),
  check: () => import("@btrfs-toolbox/check/commands/check"),

  // Sending and receiving
  receive: () => import("@btrfs-toolbox/stream/commands/receive"),
  send: () => import("@btrfs-toolbox/stream/commands/send"),

  // Files in an image
  cat: () => import("@btrfs-toolbox/files/commands/cat"),
  get: () => import("@btrfs-toolbox/files/commands/get"),
  ls: () => import("@btrfs-toolbox/files/commands/ls"),
  mkdir: () => import("@btrfs-toolbox/files/commands/mkdir"),
  put: () => import("@btrfs-toolbox/files/commands/put"),
  rm: () => import("@btrfs-toolbox/files/commands/rm"),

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
  "mkfs.btrfs": "mkfs",
  "btrfs-convert": "convert",
  btrfstune: "tune",
  // Checking and rescuing
  btrfsck: "check",
  "fsck.btrfs": () => import("@btrfs-toolbox/check/commands/fsck"),
  "btrfs-image": "image",
  "btrfs-select-super": () => import("@btrfs-toolbox/rescue/commands/superblocks"),
  "btrfs-find-root": () => import("@btrfs-toolbox/inspect/commands/find-root"),
  "btrfs-map-logical": () => import("@btrfs-toolbox/inspect/commands/map-logical"),
};
