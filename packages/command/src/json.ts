import { showName } from "@btrfs-toolbox/core";

type Write = (text: string) => void;

function scalar(value: unknown): string | undefined {
  if (typeof value === "bigint") return String(value);
  if (value instanceof Uint8Array)
    return JSON.stringify(showName(Buffer.from(value.buffer, value.byteOffset, value.length)));
  if (typeof value === "object" && value !== null && !(value instanceof Date)) return undefined;
  return JSON.stringify(value) ?? "null";
}

function writeValue(value: unknown, lead: string, indent: string, write: Write): void {
  const plain = scalar(value);
  if (plain !== undefined) {
    write(lead + plain);
    return;
  }
  const inner = `${indent}  `;
  let separator = "\n";
  const writeMember = (label: string, member: unknown): void => {
    writeValue(member, separator + inner + label, inner, write);
    separator = ",\n";
  };
  const container = value as Record<string, unknown> | Iterable<unknown>;
  if (Symbol.iterator in container) {
    write(`${lead}[`);
    for (const element of container) writeMember("", element);
    write(`\n${indent}]`);
    return;
  }
  write(`${lead}{`);
  for (const key of Object.keys(container)) {
    const member = container[key];
    if (member !== undefined) writeMember(`${JSON.stringify(key)}: `, member);
  }
  write(`\n${indent}}`);
}

/**
 * Writes a document in btrfs-progs' envelope and layout. A bigint is exact, a Buffer is an escaped name, any iterable
 * is an array that is never held whole, and an undefined property is left out.
 */
export function writeJson(members: Readonly<Record<string, unknown>>, write: Write): void {
  writeValue({ __header: { version: "1" }, ...members }, "", "", write);
  write("\n");
}

/** One element of a list that is a member of a document, for a caller that writes the document around it. */
export function writeJsonElement(value: unknown, index: number, write: Write): void {
  writeValue(value, index === 0 ? "\n    " : ",\n    ", "    ", write);
}
