import { readFileSync } from "node:fs";
import { afterEach, expect, test, vi } from "vitest";
import { runDefinition } from "../../../tests/support/in-process.ts";
import { command, formatCtime, formatDuration, formatTime, StatusError, table } from "./index.ts";

const run = (body, args = [], options = {}) =>
  runDefinition(
    command({
      name: "try",
      summary: "Try",
      supports: ["json", "quiet", "verbose"],
      run: (_, context) => body(context),
    }),
    args,
    options,
  );

afterEach(() => {
  vi.useRealTimers();
  vi.unstubAllEnvs();
});

test("verbosity and format choose what is said", async () => {
  const body = (context) => {
    context.verbose("detail");
    context.info("remark");
    context.report(1, () => ["a", Buffer.from("b")]);
  };
  expect((await run(body)).stdout).toBe("remark\na\nb\n");
  expect((await run(body, ["-v"])).stdout).toBe("detail\nremark\na\nb\n");
  expect((await run(body, ["-q"])).stdout).toBe("");
  expect(JSON.parse((await run(body, ["-v", "--format=json"])).stdout).try).toBe(1);
});

test("JSON has the layout of btrfs-progs, exact integers and escaped names", async () => {
  const rows = new Set([
    { id: 2n ** 64n - 1n, path: Buffer.from('a"\n\xff', "latin1"), parents: [], absent: undefined },
  ]);
  expect((await run((context) => context.json({ rows }))).stdout).toBe(String.raw`{
  "__header": {
    "version": "1"
  },
  "rows": [
    {
      "id": 18446744073709551615,
      "path": "a\"\\n\\377",
      "parents": [
      ]
    }
  ]
}
`);
});

test("text and bytes of any size stay in order", async () => {
  const pieces = [1, 70000, 5, 65535, 65536, 3, 40000, 40000].flatMap((length, at) => [
    "é".repeat(length),
    Buffer.alloc(length, at),
  ]);
  const { bytes } = await run((context) => pieces.forEach(context.write));
  expect(bytes.equals(Buffer.concat(pieces.map((piece) => Buffer.from(piece))))).toBe(true);
});

test.each([
  [() => readFileSync("/no\x1bfile"), 1, "ERROR: cannot open /no\\efile: No such file or directory\n"],
  [() => Promise.reject(new StatusError(2, "not\nrunning")), 2, "ERROR: not\\nrunning\n"],
  [() => Promise.reject(new RangeError("oops")), 1, "ERROR: internal error: oops (BTRFS_DEBUG=1 shows where)\n"],
  [(context) => context.warn("odd\x07") ?? 3, 3, "WARNING: odd\\a\n"],
])("a failure is one line and a status (%#)", async (body, status, stderr) => {
  expect(await run(body)).toMatchObject({ status, stderr });
});

test("each question reads its own line, and the end of input means no", async () => {
  const body = (context) => context.print([1, 2, 3, 4].map(() => context.confirm("Sure?")).join());
  expect((await run(body, [], { input: "Y\nyesterday\nyes\r\n" })).stdout).toBe(
    `${"Sure? [y/N]: ".repeat(4)}true,false,true,false\n`,
  );
});

test("a progress bar appears in long runs on a terminal, and is erased", async () => {
  vi.useFakeTimers({ toFake: ["Date"] });
  vi.stubEnv("TERM", "xterm");
  vi.stubEnv("NO_COLOR", "1");
  const lasting = (milliseconds) => (context) => {
    context.job.onProgress?.({ phase: "copying", unit: "bytes", done: 0, total: 4096 });
    vi.advanceTimersByTime(milliseconds);
    context.job.onProgress?.({ phase: "copying", unit: "bytes", done: 2048, total: 4096 });
  };
  expect((await run(lasting(2000), [], { columns: 80 })).stderr).toBe(
    `\r\x1b[Kcopying ${"█".repeat(15)}${"░".repeat(15)} 50% of 4.00KiB, 1.00KiB/s, 0:00:02 left\r\x1b[K`,
  );
  expect((await run(lasting(100), [], { columns: 80 })).stderr).toBe("");
  expect((await run(lasting(2000), ["-q"], { columns: 80 })).stderr).toBe("");
  expect((await run(lasting(2000))).stderr).toBe("");
});

test("tables and times", () => {
  expect(table([["ID", "PATH"], "-", ["100", "a"]], { align: "rl" })).toEqual([" ID PATH", "--- ----", "100 a"]);
  expect(formatCtime(0)).toBe("Thu Jan  1 00:00:00 1970");
  expect(formatDuration(3725.9)).toBe("1:02:05");
  expect(formatTime(2n ** 63n)).toBe("9223372036854775808");
  vi.stubEnv("TZ", "America/St_Johns");
  expect(formatTime(1797747659)).toBe("2026-12-20 02:50:59 -0330");
});
