import manifest from "../../../package.json" with { type: "json" };

export const VERSION: string = manifest.version;

const FEATURES = "-EXPERIMENTAL -INJECT -STATIC +LZO +ZSTD -UDEV -FSVERITY +ZONED CRYPTO=builtin";

/** Scripts read the word after `btrfs-progs`. With a program: `btrfs-convert from btrfs-progs v6.19 ...`. */
export function versionLine(program?: string): string {
  return `${program ? `${program} from ` : ""}btrfs-progs v6.19 compatible (btrfs-toolbox ${VERSION})`;
}

/** What `--version` prints. */
export function versionText(program: string): string {
  return `${program === "btrfs" ? "" : `${program}, part of `}${versionLine()}\n${FEATURES}`;
}
