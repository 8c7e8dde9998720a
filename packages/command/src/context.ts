import type { JobOptions } from "@btrfs-toolbox/core";
import { errorLine, harmless } from "./failure.ts";
import type { Settings } from "./globals.ts";
import { writeJson } from "./json.ts";
import type { Output } from "./output.ts";
import { progressBar } from "./progress.ts";
import { type Streams, sleep } from "./streams.ts";

type Text = string | Uint8Array;

/** Gives the text of a value as a line or as lines, or prints it itself. */
// biome-ignore lint/suspicious/noConfusingVoidType: a function that prints returns nothing.
export type Describe<T> = (value: T, context: Context) => string | Iterable<Text> | void;

export interface Invocation {
  /** The name that the program was called by, such as `btrfs` or `mkfs.btrfs`. */
  readonly program: string;
  /** The command's full name, such as `["filesystem", "df"]`. */
  readonly words: readonly string[];
  /** The keys of the command's options, once for each use, in the order in which they came. */
  readonly optionOrder: readonly string[];
}

/** The global options, and a command's only way to the user. Its functions work when taken off it. */
export interface Context extends Settings, Invocation {
  /** For `read` and `columns`. Writing here bypasses the buffer. */
  readonly streams: Streams;
  /** Warnings, and a progress bar on a terminal. */
  readonly job: JobOptions;
  /** Buffered standard output, as it is. */
  write(data: Text): void;
  /** A line of the result, buffered. */
  print(line?: Text): void;
  /** A line about the work, shown at once. Silent under `-q` and in JSON. */
  info(line?: Text): void;
  /** The same, under `-v`, or as many as `level` says. */
  verbose(line: Text, level?: number): void;
  /** A line on standard error, as it is. */
  note(line: Text): void;
  warn(message: string): void;
  /** An `ERROR:` line from a command that carries on. Its `run` still chooses the status. */
  error(problem: unknown): void;
  /** The result: as JSON under `key` (by default like `filesystem-df`), or as text, which `-q` silences. */
  report<T>(value: T, describe: Describe<T>, key?: string): void;
  /** A JSON document with these members after the header. */
  json(members: Readonly<Record<string, unknown>>): void;
  flush(): void;
  /** Shows the prompt and reads a line, or undefined at the end of input. */
  ask(prompt: string): string | undefined;
  /** Asks `question [y/N]: `. */
  confirm(question: string): boolean;
  /** Prints `10 9 8 ...` on one line, a number each second. */
  countdown(seconds: number): void;
}

/** Byte by byte, so that the next question finds its own answer. */
function readLine(streams: Streams): string | undefined {
  const byte = Buffer.alloc(1);
  const line: number[] = [];
  while (streams.read(byte) > 0) {
    if (byte[0] === 0x0a) return Buffer.from(line).toString();
    line.push(byte.readUInt8());
  }
  return line.length > 0 ? Buffer.from(line).toString() : undefined;
}

const NEWLINE = Buffer.from("\n");
const ended = (line: Text): Text => (typeof line === "string" ? `${line}\n` : Buffer.concat([line, NEWLINE]));

export function createContext(invocation: Invocation, settings: Settings, streams: Streams, output: Output): Context {
  const { verbosity, format } = settings;
  const warn = (message: string): void => output.writeError(`WARNING: ${harmless(message)}\n`);
  // A JSON document has standard output to itself.
  const prompt = (text: string): void => (format === "json" ? output.writeError(text) : output.remark(text));
  const columns = verbosity < 0 || process.env.TERM === "dumb" ? undefined : streams.stderr.columns();
  const onProgress = columns === undefined ? undefined : progressBar((line) => output.setStatus(line), columns);

  const context: Context = {
    ...invocation,
    ...settings,
    streams,
    job: { onWarning: warn, onProgress },
    write: (data) => output.write(data),
    print: (line = "") => output.write(ended(line)),
    info: (line = "") => context.verbose(line, 0),
    verbose(line, level = 1) {
      if (verbosity >= level && format === "text") output.remark(ended(line));
    },
    note: (line) => output.writeError(ended(line)),
    warn,
    error: (problem) => output.writeError(errorLine(problem)),
    report(value, describe, key = invocation.words.join("-")) {
      if (format === "json") context.json({ [key]: value });
      else if (verbosity >= 0) {
        const lines = describe(value, context) ?? [];
        for (const line of typeof lines === "string" ? [lines] : lines) context.print(line);
      }
    },
    json: (members) => writeJson(members, context.write),
    flush: () => output.flush(),
    ask(text) {
      prompt(text);
      return readLine(streams);
    },
    confirm: (question) => /^y(es)?$/i.test(context.ask(`${question} [y/N]: `)?.trim() ?? ""),
    countdown(seconds) {
      for (let left = seconds; left > 0; left--) {
        prompt(String(left).padStart(2));
        sleep(1000);
      }
      prompt("\n");
    },
  };
  return context;
}
