// A view says once how a structure is shown, and gives both its text and its JSON.
import { Key, Timestamp, uuid } from "@btrfs-toolbox/core";
import { type Format, integer, key, type Subject, time, uuidFormat } from "./formats.ts";
import { type Literal, literal, type Printer } from "./printer.ts";

interface Layout {
  readonly size: number;
  readonly offsetOf: Readonly<Record<string, number>>;
}

interface Step {
  readonly before: Literal;
  readonly name: string;
  readonly offset: number;
  readonly format: Format;
}

export type Fields = Record<string, unknown>;

export interface View {
  readonly steps: readonly Step[];
  readonly after: Literal;
  /** In JSON, the array that such records go in. Without one, their fields stand among those of the whole. */
  readonly list?: string;
}

/** Shows the structure at `at` of the subject. */
export type Show = (view: View, at: number) => void;

export const NO_LAYOUT: Layout = { size: 0, offsetOf: {} };

function formatByWidth({ size, offsetOf }: Layout, offset: number): Format {
  const width = Math.min(size, ...Object.values(offsetOf).filter((other) => other > offset)) - offset;
  return { [uuid.size]: uuidFormat, [Key.size]: key, [Timestamp.size]: time }[width] ?? integer(width);
}

/**
 * Each `{name}` in the lines is a field of the layout, shown as its width suggests unless `formats` names it.
 * A format for a name that the layout lacks is given the start of the structure.
 */
export function view(layout: Layout, lines: readonly string[], formats: Record<string, Format> = {}): View {
  const pieces = lines
    .map((line) => `${line}\n`)
    .join("")
    .split(/\{(\w+)\}/);
  const steps: Step[] = [];
  for (let index = 1; index < pieces.length; index += 2) {
    const name = pieces[index] as string;
    const offset = layout.offsetOf[name];
    const format = formats[name] ?? (offset === undefined ? undefined : formatByWidth(layout, offset));
    if (!format) throw new Error(`a view names the unknown field ${name}`);
    steps.push({ before: literal(pieces[index - 1] ?? ""), name, offset: offset ?? 0, format });
  }
  return { steps, after: literal(pieces.at(-1) ?? ""), list: undefined };
}

/** A view whose lines are indented as an item's contents are. */
export function itemView(layout: Layout, lines: readonly string[], formats?: Record<string, Format>): View {
  return view(
    layout,
    lines.map((line) => `\t\t${line}`),
    formats,
  );
}

export function listed(list: string, { steps, after }: View): View {
  return { steps, after, list };
}

export function printing(out: Printer, subject: Subject): Show {
  return ({ steps, after }, at) => {
    for (const { before, offset, format } of steps) {
      out.literal(before);
      format.print(out, subject, at + offset);
    }
    out.literal(after);
  };
}

/** The fields of all that `describe` shows. */
export function collect(subject: Subject, describe: (show: Show) => void): Fields {
  const whole: Fields = {};
  describe(({ steps, list }, at) => {
    const fields = list === undefined ? whole : {};
    for (const { name, offset, format } of steps) fields[name] = format.value(subject, at + offset);
    if (list === undefined) return;
    whole[list] ??= [];
    (whole[list] as Fields[]).push(fields);
  });
  return whole;
}
