import type { ValueType } from "./values.ts";

/** One line of help: the names that mean the same thing. A name of one character is short. */
export interface Switch {
  readonly names: readonly string[];
  readonly description: string;
  readonly type?: ValueType<unknown>;
  /** The value may be left out, and so has to be attached. */
  readonly attached?: boolean;
  readonly hidden?: boolean;
  readonly added?: boolean;
}

/** A switch as it was met on a command line. */
export interface Use {
  /** Its position among its option's switches. */
  readonly index: number;
  readonly value: unknown;
}

/** Some switches, and how their uses add up to one value. */
export class Option<T> {
  constructor(
    readonly switches: readonly Switch[],
    readonly resolve: (uses: readonly Use[]) => T,
  ) {}

  default(value: NonNullable<T>): Option<NonNullable<T>> {
    return new Option(this.switches, (uses) => this.resolve(uses) ?? value);
  }

  /** Keeps every use in order, not only the last. */
  repeated(): Option<NonNullable<T>[]> {
    return new Option(this.switches, (uses) => uses.flatMap((use) => [this.resolve([use]) as NonNullable<T>]));
  }

  /** Works, but is left out of help: for deprecated spellings. */
  hidden(): Option<T> {
    return this.marked({ hidden: true });
  }

  /** Not in btrfs-progs, so it yields when an abbreviation also fits an option that is. */
  added(): Option<T> {
    return this.marked({ added: true });
  }

  private marked(marks: Partial<Switch>): Option<T> {
    return new Option(
      this.switches.map((one) => ({ ...one, ...marks })),
      this.resolve,
    );
  }
}

export type Options = Readonly<Record<string, Option<unknown>>>;
export type OptionValues<O extends Options> = { -readonly [Key in keyof O]: ReturnType<O[Key]["resolve"]> };

/** `names` is like `f`, `force` or `f|force`. */
export function flag(names: string, description: string): Option<boolean> {
  return new Option([{ names: names.split("|"), description }], (uses) => uses.length > 0);
}

export function counted(names: string, description: string): Option<number> {
  return new Option([{ names: names.split("|"), description }], (uses) => uses.length);
}

/** Takes a value. The last use wins. */
export function option<T>(names: string, type: ValueType<T>, description: string): Option<T | undefined> {
  return new Option([{ names: names.split("|"), description, type }], (uses) => uses.at(-1)?.value as T | undefined);
}

/** Takes a value only when it is attached, as in `-dusage=50`. Alone, it gives `true`. */
export function attachedOption<T>(
  names: string,
  type: ValueType<T>,
  description: string,
): Option<T | true | undefined> {
  return new Option([{ names: names.split("|"), description, type, attached: true }], (uses) =>
    uses.length === 0 ? undefined : ((uses.at(-1)?.value as T | undefined) ?? true),
  );
}

/** Flags that overrule each other. Gives the key of the one that came last. */
export function lastOf<Key extends string>(flags: Readonly<Record<Key, Option<boolean>>>): Option<Key | undefined> {
  const keys = Object.keys(flags) as Key[];
  const owners = keys.flatMap((key) => flags[key].switches.map(() => key));
  return new Option(
    keys.flatMap((key) => flags[key].switches),
    (uses) => owners[uses.at(-1)?.index ?? -1],
  );
}

/** A name as it is typed. */
export function dashed(name: string): string {
  return name.length === 1 ? `-${name}` : `--${name}`;
}
