// Where the stored bytes of a sparse file belong. GNU tar has had four ways to say it.
import type { DataRange } from "@btrfs-toolbox/core";
import { BLOCK, decimal, type Header, Malformed, numberAt } from "./header.ts";
import type { ArchiveInput } from "./input.ts";

const NUMBER = 12;
/** Where the pairs of offset and length are, in the header and in each further block. A flag for more follows. */
const IN_HEADER = { at: 386, pairs: 4 };
const IN_EXTENSION = { at: 0, pairs: 21 };

/** Blocks between the header and the data, which its size does not count. */
export async function readOldMap(input: ArchiveInput, header: Header): Promise<bigint[]> {
  const numbers: bigint[] = [];
  for (let [block, { at, pairs }] = [header.block, IN_HEADER]; ; { at, pairs } = IN_EXTENSION) {
    for (let index = 0; index < 2 * pairs; index++) numbers.push(numberAt(block, at + index * NUMBER, NUMBER));
    if (block[at + 2 * pairs * NUMBER] === 0) return numbers;
    block = await input.read(BLOCK);
  }
}

/** Lines at the start of the data: a count, and then that many pairs. */
export async function readLeadingMap(input: ArchiveInput): Promise<bigint[]> {
  const numbers: bigint[] = [];
  const isComplete = (): boolean => numbers.length > 2 * Number(numbers[0] ?? 0);
  for (let rest = ""; !isComplete(); ) {
    if (rest.length > BLOCK) throw new Malformed("a bad map of a sparse file");
    const lines = (rest + (await input.read(BLOCK)).toString("latin1")).split("\n");
    rest = lines.pop() ?? "";
    for (const line of lines) if (!isComplete()) numbers.push(decimal(line));
  }
  return numbers.slice(1);
}

/** From offsets and lengths in turn. They must account for exactly the `stored` bytes. */
export function rangesOf(numbers: readonly bigint[], size: bigint, stored: number): DataRange[] {
  const ranges: DataRange[] = [];
  let [end, total] = [0n, 0];
  for (let index = 0; index < numbers.length; index += 2) {
    const [offset = 0n, length = -1n] = numbers.slice(index, index + 2);
    if (length === 0n) continue;
    if (length < 0n || offset < end || offset + length > size) throw new Malformed("a bad map of a sparse file");
    ranges.push({ offset, length: Number(length) });
    end = offset + length;
    total += Number(length);
  }
  if (total !== stored) throw new Malformed("a sparse file whose map does not match its data");
  return ranges;
}
