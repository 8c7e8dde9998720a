import type { Capability, Command } from "./definition.ts";
import { usageError } from "./failure.ts";
import { flag, Option, type Options, option } from "./options.ts";
import { type KeyedUse, resolveOptions } from "./parse.ts";
import { choice, integer, path, shownAs, size } from "./values.ts";

/** What the global options say. */
export interface Settings {
  /** -1 under `-q`, 0 by default, and one more for each `-v`. */
  readonly verbosity: number;
  readonly format: "text" | "json";
  readonly dryRun: boolean;
  readonly images: readonly Buffer[];
  readonly partition: number | undefined;
  readonly offset: number | undefined;
  readonly undoFile: Buffer | undefined;
}

const logLevel = shownAs("LEVEL", choice({ quiet: -1, default: 0, info: 1, verbose: 2, debug: 3 }));

/** The keys have dashes so that they cannot meet those of a command's own options. */
export const GLOBAL_OPTIONS = {
  "--format": option("format", choice(["text", "json"]), "print the result as text or as JSON").default("text"),
  "--verbose": flag("v|verbose", "say more; may be repeated"),
  "--quiet": flag("q|quiet", "print only errors"),
  "--log": option("log", logLevel, "how much to say: quiet, default, info, verbose or debug"),
  "--dry-run": flag("dry-run", "go through the command without changing anything"),
  "--image": option("image", shownAs("DEVICE", path), "work on this unmounted image or device; repeat for each member")
    .repeated()
    .added(),
  "--partition": option("partition", integer(1), "use this partition of a whole-disk image").added(),
  "--offset": option("offset", shownAs("BYTES", size), "the filesystem starts this far into the image").added(),
  "--undo-file": option("undo-file", shownAs("FILE", path), "save what is overwritten to this file").added(),
  "--help": flag("help", "show this help"),
  "--version": flag("version", "show the version"),
};

export const FULL_HELP = flag("full", "show the options of every command");

type GlobalKey = keyof typeof GLOBAL_OPTIONS;

const KEYS_OF: Readonly<Record<Capability, readonly GlobalKey[]>> = {
  json: ["--format"],
  "dry-run": ["--dry-run"],
  image: ["--image", "--partition", "--offset"],
  partition: ["--partition", "--offset"],
  "undo-file": ["--undo-file"],
  verbose: ["--verbose"],
  quiet: ["--quiet"],
};

function supportedKeys({ supports = [] }: Command): GlobalKey[] {
  return supports.flatMap((capability) => KEYS_OF[capability]);
}

/** Everything that may follow a command's name. Its own options take a name from a global one. */
export function acceptedOptions(command: Command, standalone: boolean): Options {
  const taken = Object.values(command.options).flatMap(({ switches }) => switches.flatMap(({ names }) => names));
  const keys: GlobalKey[] = [...supportedKeys(command), "--help", ...(standalone ? (["--version"] as const) : [])];
  const globals = keys.map((key) => {
    const switches = GLOBAL_OPTIONS[key].switches.map((one) => ({
      ...one,
      names: [...(key === "--version" ? ["V"] : []), ...one.names].filter((name) => !taken.includes(name)),
      added: key !== "--verbose" && key !== "--quiet",
    }));
    return [key, new Option(switches, () => undefined)];
  });
  return { ...command.options, ...Object.fromEntries(globals) };
}

function verbosityOf(uses: readonly KeyedUse[]): number {
  let level = 0;
  for (const { key, value } of uses) {
    if (key === "--verbose") level = Math.max(level, 0) + 1;
    else if (key === "--quiet") level = -1;
    else if (key === "--log") level = Number(value);
  }
  return level;
}

/** Reads the global options, and refuses those that the command would not honour. */
export function settingsFor(command: Command, title: string, uses: readonly KeyedUse[]): Settings {
  const values = resolveOptions(GLOBAL_OPTIONS, uses);
  const supported = supportedKeys(command);
  if (values["--format"] === "json" && !supported.includes("--format")) throw usageError(`${title} has no JSON output`);
  for (const key of ["--dry-run", "--image", "--partition", "--offset", "--undo-file"] as const) {
    if (uses.some((use) => use.key === key) && !supported.includes(key))
      throw usageError(`${title} does not support ${key}`);
  }
  const { "--partition": partition, "--offset": offset, "--image": images } = values;
  if (partition !== undefined && offset !== undefined) throw usageError("give --partition or --offset, not both");
  if ((partition ?? offset) !== undefined && images.length === 0 && !command.supports?.includes("partition")) {
    throw usageError(`${partition === undefined ? "--offset" : "--partition"} needs --image`);
  }
  return {
    verbosity: verbosityOf(uses),
    format: values["--format"],
    dryRun: values["--dry-run"],
    images,
    partition,
    offset,
    undoFile: values["--undo-file"],
  };
}
