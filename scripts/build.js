// Bundles the workspaces into dist/. Each dynamic import becomes a chunk, so a command loads only its own code.
import { readFileSync, rmSync } from "node:fs";
import { build } from "esbuild";

const { dependencies } = JSON.parse(readFileSync("package.json", "utf8"));

const bundle = (entryPoints, options) =>
  build({
    entryPoints,
    outdir: "dist",
    bundle: true,
    splitting: true,
    format: "esm",
    platform: "node",
    target: "node20.19",
    external: Object.keys(dependencies),
    logLevel: "warning",
    ...options,
  });

rmSync("dist", { recursive: true, force: true });
await Promise.all([
  bundle({
    main: "packages/btrfs/src/main.ts",
    "mkfs-worker": "packages/mkfs/src/threads/worker.ts",
    "write-manual": "packages/btrfs/src/write-manual.ts",
  }),
  // Apart, so that the library does not cut the commands' chunks into more files to load.
  bundle(
    { index: "packages/btrfs/src/index.ts", "library-worker": "packages/btrfs/src/library/engine/worker.ts" },
    { chunkNames: "library-[hash]" },
  ),
]);
