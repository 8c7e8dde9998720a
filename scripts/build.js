// Bundles the workspaces into dist/. Each dynamic import becomes a chunk, so a command loads only its own code.
import { readFileSync, rmSync } from "node:fs";
import { build } from "esbuild";

const { dependencies } = JSON.parse(readFileSync("package.json", "utf8"));

rmSync("dist", { recursive: true, force: true });
await build({
  entryPoints: {
    main: "packages/btrfs/src/main.ts",
    index: "packages/btrfs/src/index.ts",
    "mkfs-worker": "packages/mkfs/src/threads/worker.ts",
    "write-manual": "packages/btrfs/src/write-manual.ts",
  },
  outdir: "dist",
  bundle: true,
  splitting: true,
  format: "esm",
  platform: "node",
  target: "node20.19",
  external: Object.keys(dependencies),
  logLevel: "warning",
});
