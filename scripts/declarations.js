// Writes the library's type declarations to dist/types. Outside the workspace its packages have no names, so an import
// from one becomes a relative import from the file that declares the name. Only what the entry leads to is kept.
import { execFileSync } from "node:child_process";
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join, relative } from "node:path";

const EMITTED = "dist/emitted";
const ENTRY = "btrfs/src/index.d.ts";
const FROM_PACKAGE = /^((?:import|export)(?: type)?) \{([^}]*)\} from "@btrfs-toolbox\/(\w+)";$/gm;
const RELATIVE = /(?<=from "|import\(")\.\.?\/[^"]+(?=\.ts")/g;

const emitted = (file) => readFileSync(join(EMITTED, "packages", file), "utf8");

function declarerOf(name, inPackage) {
  const declares = new RegExp(`^export (declare )?(class|const|function|interface|type) ${name}\\b`, "m");
  const found = readdirSync(join(EMITTED, "packages", inPackage), { recursive: true })
    .map((file) => join(inPackage, file))
    .filter((file) => file.endsWith(".d.ts") && declares.test(emitted(file)));
  if (found.length !== 1) throw new Error(`${found.length} files of ${inPackage} declare ${name}`);
  return found[0];
}

function keep(file) {
  const target = join("dist/types", file);
  if (existsSync(target)) return;
  const direct = emitted(file).replace(FROM_PACKAGE, (_, verb, list, inPackage) =>
    list
      .split(",")
      .map((item) => {
        const declarer = declarerOf(item.trim().replace(/^type /, ""), inPackage);
        return `${verb} { ${item.trim()} } from "./${relative(dirname(file), declarer).replace(".d.ts", ".ts")}";`;
      })
      .join("\n"),
  );
  if (direct.includes('"@btrfs-toolbox/')) throw new Error(`${file} still names a package of the workspace`);
  const text = direct.replaceAll('.ts"', '.js"');
  mkdirSync(dirname(target), { recursive: true });
  writeFileSync(target, file === ENTRY ? `/// <reference types="node" />\n${text}` : text);
  for (const [imported] of direct.matchAll(RELATIVE)) keep(join(dirname(file), `${imported}.d.ts`));
}

const emit = ["--noEmit", "false", "--declaration", "--emitDeclarationOnly", "--rootDir", ".", "--outDir", EMITTED];
execFileSync("node_modules/.bin/tsc", emit, { stdio: "inherit" });
rmSync("dist/types", { recursive: true, force: true });
keep(ENTRY);
rmSync(EMITTED, { recursive: true });
