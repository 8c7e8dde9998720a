import type { Command } from "./definition.ts";

/** A name in a group. What it stands for is loaded only when it is wanted. */
export interface Member {
  readonly name: string;
  /** Left out of help. */
  readonly hidden?: boolean;
  /** The command or group that this is another name for, as its words after `btrfs`. */
  readonly aliasOf?: string;
  load(): Promise<Command | Group>;
}

export interface Group {
  readonly kind: "group";
  readonly summary: string;
  readonly members: readonly Member[];
  /** Gets the arguments when the first names no member. */
  readonly fallback?: () => Promise<Command>;
}

export function group(definition: Omit<Group, "kind">): Group {
  return { kind: "group", ...definition };
}

export function visibleMembers({ members }: Group): Member[] {
  return members.filter((member) => !member.hidden);
}

/** The members that a word may mean: one, unless it is unknown or ambiguous. */
export async function matchMembers({ members }: Group, word: string): Promise<Member[]> {
  const exact = members.filter(({ name }) => name === word);
  const fitting = exact.length > 0 ? exact : members.filter(({ name }) => word !== "" && name.startsWith(word));
  if (fitting.length < 2) return fitting;
  const loaded = await Promise.all(fitting.map((member) => member.load()));
  const upstream = fitting.filter((_, index) => loaded[index]?.kind === "group" || !loaded[index]?.added);
  return upstream.length > 0 ? upstream : fitting;
}
