// Copies a built checkout under a prefix, with the packages that it needs at run time.
import { execFileSync } from "node:child_process";
import { cpSync, existsSync, mkdirSync, readFileSync, realpathSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join, relative } from "node:path";

const prefix = process.argv[2];
const home = join(prefix, "lib/btrfs-toolbox");
const programs = Object.keys(JSON.parse(readFileSync("package.json", "utf8")).bin);

/** Makes room for a file. Writing through an old link would change what it leads to. */
function vacant(path) {
  const target = join(prefix, path);
  mkdirSync(dirname(target), { recursive: true });
  rmSync(target, { force: true });
  return target;
}

const locked = Object.entries(JSON.parse(readFileSync("package-lock.json", "utf8")).packages);
const runtime = locked.filter(([path, { dev, link }]) => path.startsWith("node_modules/") && !dev && !link);
// Optional packages for other platforms are locked but not installed.
const installed = runtime.map(([path]) => path).filter((path) => existsSync(path));

rmSync(home, { recursive: true, force: true });
for (const path of ["package.json", "LICENSE", "bin/btrfs", "bin/package.json", "dist", ...installed]) {
  cpSync(realpathSync(path), join(home, path), { recursive: true, verbatimSymlinks: true });
}
execFileSync(process.execPath, ["dist/write-manual.cjs", join(prefix, "share/man/man8")]);
cpSync("Documentation", join(prefix, "share/doc/btrfs-toolbox"), { recursive: true });

const script = (shell) => execFileSync(process.execPath, ["bin/btrfs", "completion", shell]);
writeFileSync(vacant("share/zsh/site-functions/_btrfs"), script("zsh"));
writeFileSync(vacant("share/bash-completion/completions/btrfs"), script("bash"));
for (const program of programs) {
  symlinkSync(relative(join(prefix, "bin"), join(home, "bin/btrfs")), vacant(`bin/${program}`));
  if (program !== "btrfs") symlinkSync("btrfs", vacant(`share/bash-completion/completions/${program}`));
}
