import { parseDeviceNumber } from "./device-number.ts";
import { readPseudoFile } from "./pseudo-files.ts";

export interface Mount {
  readonly id: number;
  readonly parentId: number;
  /** btrfs gives a made-up number here, not that of a member. */
  readonly deviceNumber: bigint;
  /** What is mounted, as a path inside the filesystem: a subvolume, or the origin of a bind mount. */
  readonly root: Buffer;
  readonly mountPoint: Buffer;
  readonly type: string;
  /** Usually a device's path. */
  readonly source: Buffer;
  /** The mount's options, then the filesystem's, as the kernel escapes them. */
  readonly options: readonly string[];
}

function unescapeField(field = ""): Buffer {
  const text = field.replace(/\\([0-3][0-7]{2})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8)));
  return Buffer.from(text, "latin1");
}

function parseMount(line: string): Mount {
  const fields = line.split(" ");
  const [id, parentId, device = "", root, mountPoint, mountOptions = ""] = fields;
  const [type = "", source, filesystemOptions = ""] = fields.slice(fields.indexOf("-", 6) + 1);
  return {
    id: Number(id),
    parentId: Number(parentId),
    deviceNumber: parseDeviceNumber(device),
    root: unescapeField(root),
    mountPoint: unescapeField(mountPoint),
    type,
    source: unescapeField(source),
    options: `${mountOptions},${filesystemOptions}`.split(","),
  };
}

const linesOf = (path: string): string[] => readPseudoFile(path)?.split("\n").filter(Boolean) ?? [];

/** The mounts that this process sees, oldest first. */
export function listMounts(): Mount[] {
  return linesOf("/proc/self/mountinfo").map(parseMount);
}

/** The paths of the files and devices in use as swap. */
export function listSwaps(): Buffer[] {
  return linesOf("/proc/swaps")
    .slice(1)
    .map((line) => unescapeField(line.split(/[ \t]/)[0]));
}
