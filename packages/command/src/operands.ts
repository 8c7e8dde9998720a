import { showName } from "@btrfs-toolbox/core";
import { usageError } from "./failure.ts";
import type { ValueType } from "./values.ts";

/** An operand that is not there exactly once. */
export interface Repetition<T> {
  readonly type: ValueType<unknown>;
  readonly min: number;
  readonly max: number;
  /** Its name in help, where that is not its key. */
  readonly label?: string;
  collect(values: unknown[]): T;
}

export type Operand<T> = ValueType<T> | Repetition<T>;
export type Operands = Readonly<Record<string, Operand<unknown>>>;
export type OperandValues<O extends Operands> = {
  -readonly [Key in keyof O]: O[Key] extends Repetition<infer T> ? T : O[Key] extends ValueType<infer T> ? T : never;
};

export function optional<T>(type: ValueType<T>): Repetition<T | undefined> {
  return { type, min: 0, max: 1, collect: ([value]) => value as T | undefined };
}

export function oneOrMore<T>(type: ValueType<T>, label?: string): Repetition<[T, ...T[]]> {
  return { type, min: 1, max: Infinity, label, collect: (values) => values as [T, ...T[]] };
}

export function zeroOrMore<T>(type: ValueType<T>, label?: string): Repetition<T[]> {
  return { type, min: 0, max: Infinity, label, collect: (values) => values as T[] };
}

interface Slot extends Repetition<unknown> {
  readonly key: string;
  readonly label: string;
}

export function slotsOf(operands: Operands): Slot[] {
  return Object.entries(operands).map(([key, operand]) => {
    const repetition = "collect" in operand ? operand : { ...optional(operand), min: 1 };
    const label = repetition.label ?? key.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);
    return { ...repetition, key, label: `<${label}>` };
  });
}

export function operandSynopsis(operands: Operands): string {
  return slotsOf(operands)
    .map(({ label, min, max }) => {
      const shown = max > 1 ? `${label}...` : label;
      return min === 0 ? `[${shown}]` : shown;
    })
    .join(" ");
}

/** Each operand gets its minimum; what is over goes to the leftmost that has room. */
export function readOperands(operands: Operands, words: readonly Buffer[], usage: string): Record<string, unknown> {
  const slots = slotsOf(operands);
  const required = slots.filter((slot) => slot.min > 0);
  const missing = required[words.length];
  if (missing) throw usageError(`missing ${missing.label}; usage: ${usage}`);
  const extra = words[slots.reduce((room, slot) => room + slot.max, 0)];
  if (extra) throw usageError(`unexpected argument '${showName(extra)}'; usage: ${usage}`);

  const rest = [...words];
  let spare = words.length - required.length;
  const values: Record<string, unknown> = {};
  for (const { key, label, type, min, max, collect } of slots) {
    const count = Math.min(max, min + spare);
    spare -= count - min;
    values[key] = collect(rest.splice(0, count).map((word) => type.parse(word, label)));
  }
  return values;
}
