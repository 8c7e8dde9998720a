import { formatSize, type SizeStyle } from "@btrfs-toolbox/core";
import { Option } from "./options.ts";

export interface SizeFormatter {
  (bytes: number | bigint): string;
  /** Whether sizes are plain numbers. */
  readonly raw: boolean;
  /** Whether sizes look as they do without any option. */
  readonly isDefault: boolean;
}

interface Units extends SizeStyle {
  readonly raw?: boolean;
}

const UNIT_SWITCHES: readonly (readonly [names: string, description: string, effect: Units])[] = [
  ["b|raw", "show sizes in bytes", { raw: true, power: undefined }],
  ["h|human-readable", "pick a unit for each size, in powers of 1024 (default)", { base: 1024, power: undefined }],
  ["H", "pick a unit for each size, in powers of 1000", { base: 1000, power: undefined }],
  ["iec", "count in powers of 1024: KiB, MiB, GiB, TiB", { base: 1024 }],
  ["si", "count in powers of 1000: kB, MB, GB, TB", { base: 1000 }],
  ["k|kbytes", "show sizes in KiB (kB under --si)", { power: 1 }],
  ["m|mbytes", "show sizes in MiB (MB under --si)", { power: 2 }],
  ["g|gbytes", "show sizes in GiB (GB under --si)", { power: 3 }],
  ["t|tbytes", "show sizes in TiB (TB under --si)", { power: 4 }],
];

/** The unit options, with those short forms that `letters` lists. */
export function unitOptions(letters: string): Option<SizeFormatter> {
  const switches = UNIT_SWITCHES.map(([names, description, effect]) => ({
    names: names.split("|").filter((name) => name.length > 1 || letters.includes(name)),
    description,
    effect,
  })).filter(({ names }) => names.length > 0);
  return new Option(switches, (uses) => {
    const style: Units = Object.assign({}, ...uses.map((use) => ({ raw: false, ...switches[use.index]?.effect })));
    const raw = style.raw === true;
    const isDefault = !raw && style.base !== 1000 && style.power === undefined;
    return Object.assign((bytes: number | bigint) => (raw ? String(bytes) : formatSize(bytes, style)), {
      raw,
      isDefault,
    });
  });
}

export const longUnits = unitOptions("");
export const shortAndLongUnits = unitOptions("bhHkmgt");
