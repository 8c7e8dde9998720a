import type { Command } from "./definition.ts";
import { operandSynopsis } from "./operands.ts";
import { dashed, type Options, type Switch } from "./options.ts";

/** The ways to call a command, each beginning with `title`. */
export function usageLines(title: string, { usage, options, operands }: Command): string[] {
  const forms = usage ?? [`${visibleSwitches(options).length > 0 ? "[options] " : ""}${operandSynopsis(operands)}`];
  return forms.map((form) => `${title} ${form}`.trimEnd());
}

export function visibleSwitches(options: Options): Switch[] {
  return Object.values(options).flatMap(({ switches }) =>
    switches.filter((one) => !one.hidden && one.names.length > 0),
  );
}

/** `-n|--nodesize SIZE`, `-d[FILTERS]` */
export function switchSynopsis({ names, type, attached }: Switch): string {
  const spelled = names.map(dashed).join("|");
  if (!type) return spelled;
  if (!attached) return `${spelled} ${type.placeholder}`;
  return `${spelled}[${names.at(-1)?.length === 1 ? "" : "="}${type.placeholder}]`;
}

/** The paragraphs of a description: prose on one line each, and indented ones as they are. */
export function paragraphsOf({ description = "" }: Command): string[] {
  return description
    .split(/\n{2,}/)
    .filter((paragraph) => paragraph !== "")
    .map((paragraph) => (paragraph.startsWith(" ") ? paragraph : paragraph.replace(/\s*\n\s*/g, " ")));
}
