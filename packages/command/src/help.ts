import yargs, { type Argv } from "yargs";
import type { Command } from "./definition.ts";
import { acceptedOptions, GLOBAL_OPTIONS } from "./globals.ts";
import { type Group, visibleMembers } from "./group.ts";
import type { Options } from "./options.ts";
import { paragraphsOf, switchSynopsis, usageLines, visibleSwitches } from "./synopsis.ts";

const WIDTH = 100;

function blankPage(): Argv {
  return yargs().locale("en").help(false).version(false).wrap(WIDTH);
}

/** An introduction, then the options in two wrapped columns. */
async function layOut(introduction: readonly string[], options: Options): Promise<string> {
  const paragraphs = introduction.map((text) => (text.startsWith(" ") ? text : blankPage().usage(text).getHelp()));
  // yargs' own list of options cannot name a value, so they go in its free-form table.
  const list = blankPage()
    .updateStrings({ "Examples:": "Options:" })
    .example(visibleSwitches(options).map((one): [string, string] => [switchSynopsis(one), one.description]))
    .getHelp();
  return (await Promise.all([...paragraphs, list])).join("\n\n");
}

export function commandHelp(title: string, command: Command, standalone: boolean): Promise<string> {
  const usage = usageLines(title, command).map((line, index) => `${index === 0 ? "usage:" : "or:"} ${line}`);
  return layOut([usage.join("\n"), command.summary, ...paragraphsOf(command)], acceptedOptions(command, standalone));
}

async function listMembers(title: string, group: Group, full: boolean): Promise<string[]> {
  const entries = visibleMembers(group).map(async ({ name, aliasOf, load }) => {
    const memberTitle = `${title} ${name}`;
    if (aliasOf) return [`  ${memberTitle}\n      The same as btrfs ${aliasOf}`];
    const member = await load();
    if (member.kind === "group") return ["", ...(await listMembers(memberTitle, member, full)), ""];
    if (full) return ["", await commandHelp(memberTitle, member, false), ""];
    return [...usageLines(memberTitle, member).map((line) => `  ${line}`), `      ${member.summary}`];
  });
  return (await Promise.all(entries)).flat();
}

/** Every command below a group: in two lines each, or with all their options. */
export async function groupHelp(title: string, group: Group, full: boolean): Promise<string> {
  const isRoot = !title.includes(" ");
  const introduction = [`usage: ${title} ${isRoot ? "[options] [<group>] " : ""}<command> [<args>]`, group.summary];
  const parts = [
    isRoot ? await layOut(introduction, GLOBAL_OPTIONS) : introduction.join("\n\n"),
    (await listMembers(title, group, full)).join("\n"),
    "A name may be shortened while it stays unambiguous. Add --help to a command for its options.",
  ];
  return parts.join("\n\n").replace(/\n{3,}/g, "\n\n");
}
