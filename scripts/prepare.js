// Builds all that is published: the bundle, its type declarations and the manual pages.
import { execFileSync } from "node:child_process";
import { existsSync } from "node:fs";

const run = (program, ...args) => execFileSync(program, args, { stdio: ["ignore", 2, 2] });

// Installing globally from git, npm runs this without the development dependencies, and passes its own settings on.
if (!existsSync("node_modules/rolldown")) {
  const local = ["--global=false", "--location=project", "--prefix=.", "--install-links=false", "--dry-run=false"];
  run("npm", "ci", "--ignore-scripts", "--include=dev", ...local);
}
run(process.execPath, "scripts/build.js");
run(process.execPath, "scripts/declarations.js");
run(process.execPath, "dist/write-manual.cjs", "dist/man");
