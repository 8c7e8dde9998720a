import { BtrfsError, showName } from "@btrfs-toolbox/core";
import { usageError } from "./failure.ts";
import { dashed, type Options, type OptionValues, type Switch, type Use } from "./options.ts";
import { closest } from "./suggest.ts";
import type { ValueType } from "./values.ts";

export class MissingValue extends BtrfsError {
  constructor(
    option: string,
    readonly type: ValueType<unknown>,
  ) {
    super("invalid-argument", `option ${dashed(option)} needs a value: ${type.placeholder}`);
  }
}

interface Spelling {
  readonly key: string;
  readonly index: number;
  readonly name: string;
  readonly meaning: Switch;
}

export interface KeyedUse extends Use {
  readonly key: string;
}

export interface Scan {
  readonly uses: KeyedUse[];
  readonly operands: Buffer[];
}

export interface ScanRules {
  /** The command as typed, for errors. */
  readonly title: string;
  /** The first operand ends the options, as a command's name ends the global ones. */
  readonly stopAtOperand?: boolean;
  readonly negativeOperands?: boolean;
}

function spellingsOf(options: Options): Spelling[] {
  return Object.entries(options).flatMap(([key, { switches }]) =>
    switches.flatMap((meaning, index) => meaning.names.map((name) => ({ key, index, name, meaning }))),
  );
}

function unknownOption(typed: string, spellings: readonly Spelling[], title: string): Error {
  const offered = spellings.filter(({ name, meaning }) => name.length > 1 && !meaning.hidden).map(({ name }) => name);
  const guess = closest(typed.replace(/^-+/, ""), offered);
  const hint = guess ? `did you mean --${guess}?` : `see '${title} --help'`;
  return usageError(`unknown option '${showName(Buffer.from(typed, "latin1"))}'; ${hint}`);
}

function findLong(typed: string, spellings: readonly Spelling[], title: string): Spelling {
  const fitting = spellings.filter(({ name }) => name.length > 1 && typed !== "" && name.startsWith(typed));
  const exact = fitting.find(({ name }) => name === typed);
  if (exact) return exact;
  const upstream = fitting.filter(({ meaning }) => !meaning.added);
  const candidates = upstream.length > 0 ? upstream : fitting;
  const [first] = candidates;
  if (!first) throw unknownOption(`--${typed}`, spellings, title);
  if (candidates.every(({ meaning }) => meaning === first.meaning)) return first;
  throw usageError(`option '--${typed}' is ambiguous: ${candidates.map(({ name }) => dashed(name)).join(", ")}`);
}

/** Splits arguments into options and operands by the rules of `getopt_long`. */
export function scan(args: readonly Buffer[], options: Options, rules: ScanRules): Scan {
  const spellings = spellingsOf(options);
  const uses: KeyedUse[] = [];
  const operands: Buffer[] = [];
  let next = 0;

  function use({ key, index, name, meaning }: Spelling, attached: Buffer | undefined): void {
    const { type } = meaning;
    if (!type && attached) throw usageError(`option ${dashed(name)} takes no value`);
    const needsValue = type !== undefined && !meaning.attached;
    const bytes = attached ?? (needsValue ? args[next++] : undefined);
    if (needsValue && !bytes) throw new MissingValue(name, type);
    uses.push({ key, index, value: bytes && type?.parse(bytes, dashed(name)) });
  }

  function useLong(bytes: Buffer, word: string): void {
    const equals = word.indexOf("=");
    const spelling = findLong(word.slice(2, equals < 0 ? undefined : equals), spellings, rules.title);
    use(spelling, equals < 0 ? undefined : bytes.subarray(equals + 1));
  }

  function useShorts(bytes: Buffer, word: string): void {
    for (let at = 1; at < word.length; at++) {
      const spelling = spellings.find(({ name }) => name === word[at]);
      if (!spelling) throw unknownOption(at === 1 ? word : `-${word[at]}`, spellings, rules.title);
      const hasValue = spelling.meaning.type !== undefined && at + 1 < word.length;
      use(spelling, hasValue ? bytes.subarray(at + 1) : undefined);
      if (hasValue) return;
    }
  }

  for (let bytes = args[next++]; bytes; bytes = args[next++]) {
    // One character for each byte, so that positions in the word are positions in the bytes.
    const word = bytes.toString("latin1");
    if (word === "--") break;
    if (word.startsWith("--")) useLong(bytes, word);
    else if (word.length > 1 && word[0] === "-" && !(rules.negativeOperands && /^-\d/.test(word)))
      useShorts(bytes, word);
    else {
      operands.push(bytes);
      if (rules.stopAtOperand) break;
    }
  }
  return { uses, operands: operands.concat(args.slice(next)) };
}

export function resolveOptions<O extends Options>(options: O, uses: readonly KeyedUse[]): OptionValues<O> {
  const values = Object.entries(options).map(([key, one]) => [key, one.resolve(uses.filter((use) => use.key === key))]);
  return Object.fromEntries(values);
}
