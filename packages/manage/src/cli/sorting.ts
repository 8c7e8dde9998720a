import { custom, type ValueType } from "@btrfs-toolbox/command";

export type Order<T> = (a: T, b: T) => number;
type SortKey<T> = (value: T) => bigint | number | Buffer;

function compare(a: bigint | number | Buffer, b: bigint | number | Buffer): number {
  if (Buffer.isBuffer(a) && Buffer.isBuffer(b)) return a.compare(b);
  return a < b ? -1 : a > b ? 1 : 0;
}

/** A list such as `-gen,path`: the first key decides, and `-` reverses one. */
export function sortOrder<T>(keys: Readonly<Record<string, SortKey<T>>>): ValueType<Order<T>[]> {
  const expected = `a list from ${Object.keys(keys).join(", ")}, each with an optional + or -`;
  return custom("KEYS", expected, (text) => {
    const orders = text.split(",").map((word): Order<T> | undefined => {
      const name = word.replace(/^[+-]/, "").toLowerCase();
      const key = Object.hasOwn(keys, name) ? keys[name] : undefined;
      const sign = word.startsWith("-") ? -1 : 1;
      return key && ((a, b) => sign * compare(key(a), key(b)));
    });
    return orders.every((order) => order !== undefined) ? orders : undefined;
  });
}

/** By every use of the option in turn. Ties keep their order. */
export function sortedBy<T>(values: readonly T[], uses: readonly Order<T>[][]): T[] {
  const orders = uses.flat();
  return values.toSorted((a, b) => orders.reduce((verdict, order) => verdict || order(a, b), 0));
}
