import { defineConfig } from "vitest/config";

export default defineConfig({
  test: {
    include: ["packages/*/src/**/*.test.ts", "tests/**/*.test.ts"],
    setupFiles: ["tests/support/setup.ts"],
    testTimeout: 240_000,
    hookTimeout: 240_000,
    // Most tests wait on a child process or the kernel, so the runner needs no core of its own.
    maxWorkers: "100%",
  },
});
