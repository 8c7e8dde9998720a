import type { Command } from "./definition.ts";
import { acceptedOptions, GLOBAL_OPTIONS } from "./globals.ts";
import { type Group, matchMembers, visibleMembers } from "./group.ts";
import { slotsOf } from "./operands.ts";
import { dashed, type Options } from "./options.ts";
import { MissingValue, scan } from "./parse.ts";
import { visibleSwitches } from "./synopsis.ts";

function optionCandidates(options: Options, partial: string): string[] {
  const switches = visibleSwitches(options);
  const [typed = "", value] = partial.split("=");
  if (value === undefined) return switches.flatMap(({ names }) => names.map(dashed));
  const choices = switches.find(({ names }) => names.map(dashed).includes(typed))?.type?.choices ?? [];
  return choices.map((word) => `${typed}=${word}`);
}

async function memberCandidates(
  group: Group,
  [first, ...rest]: readonly Buffer[],
  partial: string,
): Promise<readonly string[]> {
  if (!first) return partial.startsWith("-") ? ["--help"] : visibleMembers(group).map(({ name }) => name);
  const [member, another] = await matchMembers(group, first.toString());
  if (!member || another) return [];
  const found = await member.load();
  return found.kind === "group"
    ? memberCandidates(found, rest, partial)
    : commandCandidates(found, rest, partial, false);
}

function commandCandidates(
  command: Command,
  args: readonly Buffer[],
  partial: string,
  standalone: boolean,
): readonly string[] {
  const options = acceptedOptions(command, standalone);
  const { operands } = scan(args, options, { title: "", negativeOperands: command.negativeOperands });
  if (partial.startsWith("-")) return optionCandidates(options, partial);
  return slotsOf(command.operands)[operands.length]?.type.choices ?? [];
}

async function candidates(root: Command | Group, args: readonly Buffer[], partial: string): Promise<readonly string[]> {
  if (root.kind === "command") return commandCandidates(root, args, partial, true);
  const { operands } = scan(args, GLOBAL_OPTIONS, { title: "", stopAtOperand: true });
  if (operands.length === 0 && partial.startsWith("-")) return optionCandidates(GLOBAL_OPTIONS, partial);
  return memberCandidates(root, operands, partial);
}

/** The words that `partial` could become after `args`. With none, a shell offers file names. */
export async function complete(root: Command | Group, args: readonly Buffer[], partial: string): Promise<string[]> {
  // A line that does not parse has no candidates, unless all it lacks is the value being typed.
  const found = await candidates(root, args, partial).catch((error: unknown) =>
    error instanceof MissingValue ? (error.type.choices ?? []) : [],
  );
  return found.filter((word) => word.startsWith(partial));
}
