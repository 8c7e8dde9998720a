import { showName } from "@btrfs-toolbox/core";
import { createContext } from "./context.ts";
import type { Command } from "./definition.ts";
import { fatalReport, StatusError, usageError } from "./failure.ts";
import { acceptedOptions, FULL_HELP, GLOBAL_OPTIONS, settingsFor } from "./globals.ts";
import { type Group, matchMembers, visibleMembers } from "./group.ts";
import { readOperands } from "./operands.ts";
import { ClosedPipe, Output } from "./output.ts";
import { type KeyedUse, resolveOptions, scan } from "./parse.ts";
import type { Streams } from "./streams.ts";
import { closest } from "./suggest.ts";
import { usageLines } from "./synopsis.ts";
import { versionText } from "./version.ts";

/** What a shell reports for a program that SIGPIPE ended. */
const CLOSED_PIPE_STATUS = 141;

const loadHelp = (): Promise<typeof import("./help.ts")> => import("./help.ts");

/** One run of a program, from its arguments down through the groups to a command. */
class Dispatch {
  failureStatus = 1;
  private readonly words: string[] = [];
  private wantsFullHelp = false;
  private globalUses: KeyedUse[] = [];

  constructor(
    private readonly program: string,
    private readonly streams: Streams,
    private readonly output: Output,
  ) {}

  private get title(): string {
    return [this.program, ...this.words].join(" ");
  }

  async start(root: Command | Group, args: readonly Buffer[]): Promise<number> {
    if (root.kind === "command") return this.runCommand(root, args);
    if (String(args[0]) === "--help") return this.explain(root, args.slice(1));
    const { uses, operands } = scan(args, GLOBAL_OPTIONS, { title: this.title, stopAtOperand: true });
    this.globalUses = uses;
    if (uses.some(({ key }) => key === "--version")) return this.show(versionText(this.program));
    const wantsHelp = uses.some(({ key }) => key === "--help");
    return wantsHelp ? this.explain(root, operands) : this.runGroup(root, operands);
  }

  private show(text: string): number {
    this.output.write(`${text}\n`);
    return 0;
  }

  /** Help for a group, or for the member of it that the arguments name. */
  private async explain(group: Group, args: readonly Buffer[]): Promise<number> {
    const { uses, operands } = scan(args, { full: FULL_HELP, help: GLOBAL_OPTIONS["--help"] }, { title: this.title });
    this.wantsFullHelp ||= uses.some(({ key }) => key === "full");
    const words = operands.filter((word) => !word.toString().startsWith("-"));
    if (words.length > 0) return this.runGroup(group, [...words, Buffer.from("--help")]);
    return this.show(await (await loadHelp()).groupHelp(this.title, group, this.wantsFullHelp));
  }

  private async runGroup(group: Group, args: readonly Buffer[]): Promise<number> {
    const [first, ...rest] = args;
    const word = first?.toString();
    if (word === "--help") return this.explain(group, rest);
    if (word === undefined) {
      await this.explain(group, []);
      return 1;
    }

    const matches = await matchMembers(group, word);
    const [member] = matches;
    if (matches.length > 1) {
      const names = matches.map(({ name }) => `\t${name}\n`).join("");
      this.output.writeError(`${this.title}: ambiguous token '${word}'\n\nDid you mean one of these ?\n${names}`);
      return 1;
    }
    if (member) {
      const found = await member.load();
      this.words.push(member.name);
      return found.kind === "group" ? this.runGroup(found, rest) : this.runCommand(found, rest);
    }
    if (word === "help") return this.explain(group, rest);
    if (group.fallback) return this.runCommand(await group.fallback(), args);
    const guess = closest(
      word,
      visibleMembers(group).map(({ name }) => name),
    );
    const hint = guess ? `did you mean '${guess}'?` : `see '${this.title} --help'`;
    throw usageError(`unknown command '${showName(word)}'; ${hint}`);
  }

  private async runCommand(command: Command, args: readonly Buffer[]): Promise<number> {
    const { title, program } = this;
    const standalone = this.words.length === 0;
    const { negativeOperands } = command;
    const { uses, operands } = scan(args, acceptedOptions(command, standalone), { title, negativeOperands });
    const keys = uses.map(({ key }) => key);
    // A command for which -h means help has an option under that key.
    if (keys.includes("--help") || keys.includes("-h"))
      return this.show(await (await loadHelp()).commandHelp(title, command, standalone));
    if (keys.includes("--version")) return this.show(versionText(program));

    const settings = settingsFor(command, title, [...this.globalUses, ...uses]);
    const values = {
      ...readOperands(command.operands, operands, usageLines(title, command).join(", or ")),
      ...resolveOptions(command.options, uses),
    };
    const words = standalone ? [command.name] : this.words;
    const optionOrder = keys.filter((key) => key in command.options);
    const context = createContext({ program, words, optionOrder }, settings, this.streams, this.output);
    this.failureStatus = command.failureStatus ?? 1;
    return (await command.run(values, context)) ?? 0;
  }
}

/** Runs a program that is a tree of commands, or a single one, and gives its exit status. It never throws. */
export async function dispatch(
  program: string,
  root: Command | Group,
  args: readonly Buffer[],
  streams: Streams,
): Promise<number> {
  const output = new Output(streams);
  const run = new Dispatch(program, streams, output);
  try {
    const status = await run.start(root, args);
    output.finish();
    return status;
  } catch (error) {
    if (error instanceof ClosedPipe) {
      output.setStatus("");
      return CLOSED_PIPE_STATUS;
    }
    output.writeError(fatalReport(error));
    return error instanceof StatusError ? error.status : run.failureStatus;
  }
}
