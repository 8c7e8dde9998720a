export interface SizeStyle {
  readonly base?: 1000 | 1024;
  /** Fixes the unit: 1 for KiB or kB, 2 for MiB or MB. By default it is the largest that fits. */
  readonly power?: number;
}

const UNITS = {
  1000: ["B", "kB", "MB", "GB", "TB", "PB", "EB"],
  1024: ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"],
} as const;

/** C's `%.2f` rounds a tie to even, where `toFixed` rounds it up. */
export function twoDecimals(value: number): string {
  const hundredths = value * 100;
  const isTie = hundredths % 1 === 0.5;
  return (isTie ? (2 * Math.round(hundredths / 2)) / 100 : value).toFixed(2);
}

/** `16.00KiB`, with the digits that btrfs-progs prints: it divides in single precision. */
export function formatSize(bytes: number | bigint, { base = 1024, power }: SizeStyle = {}): string {
  if (bytes < 0) return `-${formatSize(-bytes, { base, power })}`;
  let dividend = typeof bytes === "bigint" ? bytes : BigInt(Math.trunc(bytes));
  let divisor = base ** (power ?? 0);
  let unit = power ?? 0;
  if (power === undefined && dividend >= base) {
    divisor = base;
    for (unit = 1; dividend >= base * base; unit++) dividend /= BigInt(base);
  }
  return twoDecimals(Math.fround(Math.fround(Number(dividend)) / Math.fround(divisor))) + UNITS[base][unit];
}
