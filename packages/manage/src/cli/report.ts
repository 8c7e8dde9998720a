import { type Context, type Describe, table, writeJson, writeJsonElement } from "@btrfs-toolbox/command";

function* mapped(values: Iterable<unknown>): Generator<unknown, void> {
  for (const value of values) yield withSnakeKeys(value);
}

/** JSON has snake case, as btrfs-progs' own keys do. Lists stay lazy. */
function withSnakeKeys(value: unknown): unknown {
  if (typeof value !== "object" || value === null || value instanceof Uint8Array || value instanceof Date) return value;
  if (Symbol.iterator in value) return mapped(value as Iterable<unknown>);
  const snake = (key: string): string => key.replace(/[A-Z]/g, (capital) => `_${capital.toLowerCase()}`);
  return Object.fromEntries(Object.entries(value).map(([key, member]) => [snake(key), withSnakeKeys(member)]));
}

/** `context.report`, for a value with this project's camel-case keys. `forJson` gives another shape for JSON. */
export function report<T>(
  context: Context,
  value: T,
  describe: Describe<T>,
  forJson: (value: T) => unknown = (same) => same,
): void {
  if (context.format === "json") context.report(withSnakeKeys(forJson(value)), () => {});
  else context.report(value, describe);
}

/** A list that is printed as its entries come, for work that cannot be paused as an iterator can. */
export class ResultList<T> {
  private count = 0;

  constructor(
    private readonly context: Context,
    private readonly describe: (entry: T) => string,
    title: string,
  ) {
    if (context.format === "json") context.write(this.frame().head);
    else context.report(title, () => title);
  }

  add(entry: T): void {
    const { context } = this;
    if (context.format !== "json") context.report(entry, this.describe);
    else writeJsonElement(withSnakeKeys(entry), this.count++, context.write);
  }

  end(): void {
    if (this.context.format === "json") this.context.write(this.frame().tail);
  }

  /** The document with an empty list, cut where the entries go. */
  private frame(): { head: string; tail: string } {
    let text = "";
    writeJson({ [this.context.words.join("-")]: [] }, (part) => (text += part));
    const cut = text.lastIndexOf("[") + 1;
    return { head: text.slice(0, cut), tail: text.slice(cut) };
  }
}

/** A table as btrfs-progs draws it: titles to the left, cells as `align` says, and every line of full width. */
export function ruledTable(
  titles: readonly (readonly string[])[],
  rows: readonly (readonly string[] | "-")[],
  align: string,
): string[] {
  const all = [...titles, "-" as const, ...rows];
  const head = table(all).slice(0, titles.length + 1);
  const lines = [...head, ...table(all, { align }).slice(head.length)];
  return lines.map((line) => line.padEnd(head.at(-1)?.length ?? 0));
}
