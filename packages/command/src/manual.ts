import type { Command } from "./definition.ts";
import { acceptedOptions, GLOBAL_OPTIONS } from "./globals.ts";
import { type Group, visibleMembers } from "./group.ts";
import type { Options } from "./options.ts";
import { paragraphsOf, switchSynopsis, usageLines, visibleSwitches } from "./synopsis.ts";
import { VERSION } from "./version.ts";

/** Text that roff shows as it is. */
function roff(text: string): string {
  return text
    .replaceAll("\\", "\\e")
    .replaceAll("-", "\\-")
    .replaceAll("'", "\\(aq")
    .replaceAll("`", "\\(ga")
    .replace(
      /[^\n -~]/gu,
      (character) => `\\[u${character.codePointAt(0)?.toString(16).toUpperCase().padStart(4, "0")}]`,
    )
    .replace(/^\./gm, "\\&.");
}

const bold = (text: string): string => `\\fB${roff(text)}\\fR`;
const entry = (term: string, text: string): string[] => [".TP", bold(term), roff(text)];

function synopsis(title: string, command: Command): string {
  return usageLines(title, command)
    .map((line) => bold(title) + roff(line.slice(title.length)))
    .join("\n.br\n");
}

function description(command: Command): string[] {
  return [`${command.summary}.`, ...paragraphsOf(command)].flatMap((paragraph) =>
    paragraph.startsWith(" ") ? [".PP", ".nf", roff(paragraph), ".fi"] : [".PP", roff(paragraph)],
  );
}

function optionList(options: Options): string[] {
  return visibleSwitches(options).flatMap((one) => entry(switchSynopsis(one), one.description));
}

function page(name: string, summary: string, body: readonly string[]): string {
  const header = `.TH "${roff(name.toUpperCase())}" 8 "" "btrfs\\-toolbox ${VERSION}" "btrfs\\-toolbox"`;
  const footer = name === "btrfs" ? [] : [".SH SEE ALSO", `${bold("btrfs")}(8)`];
  // Left-aligned and unhyphenated, so that options can be searched for.
  return [header, ".nh", ".ad l", ".SH NAME", `${roff(name)} \\- ${roff(summary)}`, ...body, ...footer, ""].join("\n");
}

/** The page of a command, or of a group with all its commands. `title` is how it is called. */
export async function manualPage(title: string, subject: Command | Group): Promise<string> {
  const name = title.replaceAll(" ", "-");
  if (subject.kind === "command") {
    const options = optionList(acceptedOptions(subject, name === title));
    const body = [".SH SYNOPSIS", synopsis(title, subject), ".SH DESCRIPTION", ...description(subject)];
    return page(name, subject.summary, [...body, ".SH OPTIONS", ...options]);
  }
  const body = [".SH SYNOPSIS", `${bold(title)} <command> [<args>]`, ".SH COMMANDS"];
  for (const { name: word, aliasOf, load } of visibleMembers(subject)) {
    const member = await load();
    body.push(`.SS ${roff(word)}`);
    if (aliasOf || member.kind === "group") body.push(`See ${bold(`btrfs ${aliasOf ?? word}`)}.`);
    else {
      const { "--help": _, ...options } = acceptedOptions(member, false);
      body.push(synopsis(`${title} ${word}`, member), ...description(member), ...optionList(options));
    }
  }
  return page(name, subject.summary, body);
}

/** The page of the program itself, which leads to the others. */
export async function rootManualPage(root: Group, programs: ReadonlyMap<string, Command | Group>): Promise<string> {
  const body = [
    ".SH SYNOPSIS",
    `${bold("btrfs")} [options] [<group>] <command> [<args>]`,
    ".SH DESCRIPTION",
    "A name may be shortened while it stays unambiguous. A command refuses a global option that it cannot honour.",
    ".SH OPTIONS",
    ...optionList(GLOBAL_OPTIONS),
    ".SH COMMANDS",
  ];
  for (const { name, load } of visibleMembers(root)) body.push(...entry(`btrfs-${name}(8)`, (await load()).summary));
  body.push(".SH OTHER NAMES");
  for (const [name, { summary }] of programs) body.push(...entry(`${name}(8)`, summary));
  body.push(".SH ENVIRONMENT", ...entry("BTRFS_DEBUG=1", "Follow an error with its stack trace."));
  return page("btrfs", root.summary, body);
}
