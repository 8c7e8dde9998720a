import type { Context } from "./context.ts";
import type { Operands, OperandValues } from "./operands.ts";
import type { Options, OptionValues } from "./options.ts";

/** A global option that a command honours. `partition` stands for `--offset` too, and `image` for both. */
export type Capability = "json" | "dry-run" | "image" | "partition" | "undo-file" | "verbose" | "quiet";

// biome-ignore lint/suspicious/noConfusingVoidType: a `run` without a return statement means success.
type Outcome = number | void;

interface Description {
  /** The last word of the command. */
  readonly name: string;
  /** One line, with a capital and no full stop. */
  readonly summary: string;
  /** Paragraphs, with an empty line between them. Those that are indented are shown as they are. */
  readonly description?: string;
  /** What follows the name, a line for each alternative. By default it comes from the operands. */
  readonly usage?: readonly string[];
  /** These are accepted after the name too. The others are refused, but for `-v` and `-q` before the name. */
  readonly supports?: readonly Capability[];
  /** Not in btrfs-progs, so it yields when an abbreviation also fits a command that is. */
  readonly added?: boolean;
  /** A word such as `-100M` is an operand. */
  readonly negativeOperands?: boolean;
  /** The exit status after an error in `run`, where it is not 1. */
  readonly failureStatus?: number;
}

export interface Definition<A extends Operands, O extends Options> extends Description {
  readonly operands?: A;
  readonly options?: O;
  run(values: OperandValues<A> & OptionValues<O>, context: Context): Outcome | Promise<Outcome>;
}

export interface Command extends Description {
  readonly kind: "command";
  readonly operands: Operands;
  readonly options: Options;
  run(values: Record<string, unknown>, context: Context): Outcome | Promise<Outcome>;
}

type None = Record<never, never>;

export function command<A extends Operands = None, O extends Options = None>(definition: Definition<A, O>): Command {
  return { kind: "command", operands: {}, options: {}, ...definition } as Command;
}
