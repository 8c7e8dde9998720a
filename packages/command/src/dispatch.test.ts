import { expect, test } from "vitest";
import { runDefinition } from "../../../tests/support/in-process.ts";
import { choice, command, complete, flag, group, manualPage, option, optional, path } from "./index.ts";

const leaf = (name, more = {}) =>
  command({ name, summary: `Do ${name}`, run: (_, context) => context.print(context.words.join(" ")), ...more });
const tree = (members, more = {}) =>
  group({
    summary: "Some commands",
    members: Object.entries(members).map(([name, member]) => ({ name, load: async () => member })),
    ...more,
  });

const list = leaf("list", {
  supports: ["json"],
  description: ".Prose that\nwraps.\n\n  an \\example",
  options: { sort: option("s|sort", choice(["gen", "path"]), "order by this"), old: flag("old", "gone").hidden() },
});
const root = tree({
  balance: tree({ start: leaf("start") }, { fallback: async () => leaf("balance", { operands: { path } }) }),
  scrub: leaf("scrub", { operands: { mode: optional(choice(["v1", "v2"])) } }),
  send: leaf("send"),
  sizes: leaf("sizes", { added: true }),
  subvolume: tree({ list, ls: leaf("ls", { added: true }) }),
});
const btrfs = (line) => runDefinition(root, line.split(" ").filter(Boolean));

test.each([
  ["sub l", "subvolume list"],
  ["sub ls", "subvolume ls"],
  ["si", "sizes"],
  ["b s", "balance start"],
  ["balance /mnt", "balance"],
  ["--format=text -v --log debug send", "send"],
])("%s runs %s", async (line, words) => {
  expect(await btrfs(line)).toMatchObject({ status: 0, stdout: `${words}\n` });
});

test.each([
  ["s", "btrfs: ambiguous token 's'\n\nDid you mean one of these ?\n\tscrub\n\tsend\n\tsubvolume\n"],
  ["sub lsit", "ERROR: unknown command 'lsit'; did you mean 'list'?\n"],
  ["nonsense", "ERROR: unknown command 'nonsense'; see 'btrfs --help'\n"],
  ["--format json send", "ERROR: btrfs send has no JSON output\n"],
  ["--dry-run send", "ERROR: btrfs send does not support --dry-run\n"],
  ["--image a send", "ERROR: btrfs send does not support --image\n"],
  ["--undo-file a send", "ERROR: btrfs send does not support --undo-file\n"],
])("%s is refused before it runs", async (line, stderr) => {
  expect(await btrfs(line)).toMatchObject({ status: 1, stdout: "", stderr });
});

test("there is help at each level", async () => {
  expect(await btrfs("")).toMatchObject({ status: 1, stdout: expect.stringContaining("  btrfs subvolume ls\n") });
  expect(await btrfs("sub --help")).toMatchObject({ status: 0, stdout: expect.stringContaining("Do list") });
  const { stdout } = await btrfs("sub l --help");
  expect(stdout).toMatch(/^usage: btrfs subvolume list \[options\]\n/);
  expect(stdout).toMatch(/-s\|--sort gen\|path +order by this\n +--format/);
  expect(stdout).toContain(".Prose that wraps.\n\n  an \\example\n");
  for (const line of ["--help sub l", "sub help l"]) expect((await btrfs(line)).stdout).toBe(stdout);
  expect((await btrfs("--help --full")).stdout).toContain(stdout);
});

test("a manual page keeps text from being read as roff", async () => {
  const page = await manualPage("btrfs subvolume", tree({ list }));
  expect(page).toContain(
    "\\&.Prose that wraps.\n.PP\n.nf\n  an \\eexample\n.fi\n.TP\n\\fB\\-s|\\-\\-sort gen|path\\fR",
  );
  expect(page).not.toContain("gone");
});

test.each([
  ["s", "scrub send sizes subvolume"],
  ["--image x su", "subvolume"],
  ["--dr", "--dry-run"],
  ["--format ", "text json"],
  ["sub l -", "-s --sort --format --help"],
  ["sub l -s ", "gen path"],
  ["sub l --sort=p", "--sort=path"],
  ["scrub ", "v1 v2"],
  ["send ", ""],
  ["send --wrong ", ""],
])("completes '%s'", async (line, expected) => {
  const words = line.split(" ");
  const partial = words.pop();
  const args = words.map((word) => Buffer.from(word));
  expect((await complete(root, args, partial)).join(" ")).toBe(expected);
});
