// Run while packaging: writes every manual page into the directory that its argument names.
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { type Command, type Group, manualPage, rootManualPage, visibleMembers } from "@btrfs-toolbox/command";
import { loadProgram, PROGRAM_NAMES, rootGroup } from "./tree.ts";

async function writeManual(directory: string): Promise<void> {
  const save = (name: string, page: string): void => writeFileSync(join(directory, `${name}.8`), page);
  mkdirSync(directory, { recursive: true });
  const root = rootGroup();
  for (const { name, load } of visibleMembers(root))
    save(`btrfs-${name}`, await manualPage(`btrfs ${name}`, await load()));
  // Where both have one page, as `btrfs convert` and `btrfs-convert` do, the program's comes last and stays.
  const programs = new Map<string, Command | Group>();
  for (const name of PROGRAM_NAMES.slice(1).sort()) programs.set(name, await loadProgram(name));
  for (const [name, subject] of programs) save(name, await manualPage(name, subject));
  save("btrfs", await rootManualPage(root, programs));
}

void writeManual(process.argv[2] ?? ".");
