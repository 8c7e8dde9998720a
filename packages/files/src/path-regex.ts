import { BtrfsError, showName } from "@btrfs-toolbox/core";

const CLASSES: Readonly<Record<string, string>> = {
  alnum: "\\p{L}\\d",
  alpha: "\\p{L}",
  blank: " \\t",
  cntrl: "\\p{Cc}",
  digit: "\\d",
  graph: "\\S",
  lower: "\\p{Ll}",
  print: "\\P{Cc}",
  punct: "!-\\/:-@\\[-`\\{-~",
  space: "\\s",
  upper: "\\p{Lu}",
  xdigit: "\\dA-Fa-f",
};

const literal = (character: string): string => `\\u{${character.codePointAt(0)?.toString(16)}}`;

/** In brackets, POSIX has named classes, a first `]` that is itself, and no escapes. */
function bracketed(negation: string, members: string): string {
  const translated = members.replace(/\[:(\w+):\]|[\\[\]]/g, (whole, name?: string) => {
    if (name !== undefined && !Object.hasOwn(CLASSES, name)) throw new SyntaxError(`unknown class ${whole}`);
    return name === undefined ? literal(whole) : (CLASSES[name] as string);
  });
  return `[${negation}${translated}]`;
}

const TOKENS = /\[(\^?)(\]?(?:\[:\w+:\]|[^\]])*)\]|\\(.)|\{\d*,?\d*\}|[\]}]/gsu;

function translate(whole: string, negation?: string, members?: string, escaped?: string): string {
  if (members !== undefined) return bracketed(negation ?? "", members);
  if (escaped === undefined) return whole.length === 1 ? literal(whole) : whole.replace("{,", "{0,");
  if (escaped === "<" || escaped === ">") return "\\b";
  return /[1-9wWsSbB]/.test(escaped) ? whole : literal(escaped);
}

/** A test of paths against a POSIX extended regular expression. Both are read as UTF-8. */
export function pathMatcher(pattern: string, ignoreCase: boolean): (path: Buffer) => boolean {
  try {
    const expression = new RegExp(pattern.replace(TOKENS, translate), ignoreCase ? "isu" : "su");
    return (path) => expression.test(path.toString());
  } catch (error) {
    if (!(error instanceof SyntaxError)) throw error;
    const reason = error.message.split(": ").at(-1)?.toLowerCase();
    throw new BtrfsError("invalid-argument", `invalid regular expression '${showName(pattern)}': ${reason}`);
  }
}
