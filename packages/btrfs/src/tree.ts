import { type Command, type Group, group, type Member } from "@btrfs-toolbox/command";
import { ALIASES, COMMANDS, GROUPS, type Loader, PROGRAMS } from "./registry.ts";

const lastWord = (key: string): string => key.slice(key.lastIndexOf(" ") + 1);
const parentOf = (key: string): string => key.slice(0, Math.max(0, key.lastIndexOf(" ")));

async function loadCommand(key: string, loader: Loader | undefined): Promise<Command> {
  const exported: (Partial<Command> | undefined)[] = Object.values((await loader?.()) ?? {});
  const found = exported.find((value) => value?.kind === "command" && value.name === lastWord(key));
  if (!found) throw new Error(`the registry's module for '${key}' has no such command`);
  return found as Command;
}

function exists(key: string): boolean {
  return key in GROUPS ? Object.keys(COMMANDS).some((other) => parentOf(other) === key) : key in COMMANDS;
}

async function load(key: string): Promise<Command | Group> {
  const summary = GROUPS[key];
  if (summary === undefined) return loadCommand(key, COMMANDS[key]);
  const fallback = COMMANDS[key] && ((): Promise<Command> => loadCommand(key, COMMANDS[key]));
  return group({ summary, members: membersOf(key), fallback });
}

function membersOf(parent: string): Member[] {
  return Object.keys({ ...GROUPS, ...COMMANDS, ...ALIASES })
    .filter((key) => parentOf(key) === parent && exists(ALIASES[key]?.target ?? key))
    .sort()
    .map((key) => {
      const { target, hidden } = ALIASES[key] ?? {};
      return { name: lastWord(key), aliasOf: target, hidden, load: () => load(target ?? key) };
    });
}

export function rootGroup(): Group {
  return group({ summary: "Make, manage and mend btrfs filesystems, mounted or not", members: membersOf("") });
}

export const PROGRAM_NAMES: readonly string[] = ["btrfs", ...Object.keys(PROGRAMS)];

/** What one of `PROGRAM_NAMES` runs. */
export async function loadProgram(program: string): Promise<Command | Group> {
  const target = PROGRAMS[program];
  if (target === undefined) return rootGroup();
  return typeof target === "string" ? load(target) : loadCommand(program, target);
}
