// Bundles the workspaces into dist/. Each dynamic import becomes a chunk, so a command loads only the code it uses.
import { readFileSync, rmSync } from "node:fs";
import { build } from "rolldown";

const dependencies = Object.keys(JSON.parse(readFileSync("package.json", "utf8")).dependencies);

const bundle = (input, format, extension) =>
  build({
    input,
    platform: "node",
    external: (id) => dependencies.some((name) => id === name || id.startsWith(`${name}/`)),
    transform: { target: "node20.19" },
    output: {
      dir: "dist",
      format,
      strict: true,
      entryFileNames: `[name].${extension}`,
      chunkFileNames: `[name]-[hash].${extension}`,
    },
  });

const commands = {
  main: "packages/btrfs/src/main.ts",
  "check-worker": "packages/check/src/data-worker.ts",
  "mkfs-worker": "packages/mkfs/src/threads/worker.ts",
  "read-ahead-worker": "packages/host/src/read-ahead-worker.ts",
  "write-manual": "packages/btrfs/src/write-manual.ts",
};
const library = {
  index: "packages/btrfs/src/index.ts",
  "library-worker": "packages/btrfs/src/library/engine/worker.ts",
};

rmSync("dist", { recursive: true, force: true });
// Node starts sooner from CommonJS, which is also why bin/ has a package.json.
await Promise.all([bundle(commands, "cjs", "cjs"), bundle(library, "esm", "js")]);
