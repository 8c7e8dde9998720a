// Writes the library's type declarations to dist/types. Outside the workspace its packages have no names,
// so imports between them become relative. Only the files that the entry leads to are kept.
import { execFileSync } from "node:child_process";
import { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join, relative } from "node:path";
import { fileURLToPath } from "node:url";

const EMITTED = "dist/emitted";
const ENTRY = "btrfs/src/index.ts";
const SPECIFIER = /(?<=from "|import\("|import ")(?:\.\.?\/|@btrfs-toolbox\/)[^"]+/g;

/** The source file, from packages/, that an import in `importer` means. */
function sourceOf(specifier, importer) {
  if (specifier.startsWith(".")) return join(dirname(importer), specifier);
  return relative("packages", fileURLToPath(import.meta.resolve(specifier)));
}

function keep(source) {
  const declaration = source.replace(/\.ts$/, ".d.ts");
  const target = join("dist/types", declaration);
  if (existsSync(target)) return;
  const imported = [];
  const text = readFileSync(join(EMITTED, "packages", declaration), "utf8").replace(SPECIFIER, (specifier) => {
    imported.push(sourceOf(specifier, source));
    return `./${relative(dirname(source), imported.at(-1)).replace(/\.ts$/, ".js")}`;
  });
  mkdirSync(dirname(target), { recursive: true });
  writeFileSync(target, source === ENTRY ? `/// <reference types="node" />\n${text}` : text);
  for (const next of imported) keep(next);
}

const emit = ["--noEmit", "false", "--declaration", "--emitDeclarationOnly", "--rootDir", ".", "--outDir", EMITTED];
execFileSync("node_modules/.bin/tsc", emit, { stdio: "inherit" });
rmSync("dist/types", { recursive: true, force: true });
keep(ENTRY);
rmSync(EMITTED, { recursive: true });
