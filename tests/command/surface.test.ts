// Every command and option of btrfs-progs 6.19, from a table with a row for each command.
import { expect, test } from "vitest";
import { loadProgram } from "../../packages/btrfs/src/tree.ts";
import { acceptedOptions } from "../../packages/command/src/globals.ts";
import { matchMembers } from "../../packages/command/src/group.ts";
import { scan } from "../../packages/command/src/parse.ts";
import { recordedText } from "../support/corpus.ts";
import { describeWith } from "../support/needs.ts";

/** The table has these as its help does, which misleads. */
const CORRECTIONS = { "-u|--forget [<device>...]": "-u|--forget", "-i|--subvolid": "-i|--subvolid ID" };

/** btrfs-progs takes these too, without showing them. */
const UNLISTED = {
  "btrfs balance start": "-d|--data[filters]; -m|--metadata[filters]; -s|--system[filters]; -f|--force",
  "btrfs device delete": "--force",
  "btrfs device remove": "--force",
  "btrfs restore": "-S|--symlinks",
  "btrfs-map-logical": "-l|--logical N; -c|--copy N; -o|--output FILE; -b|--bytes N",
};

function readOption(text) {
  const [, names, argument] = /^([-|\w]+)(.*)$/.exec(CORRECTIONS[text] ?? text);
  return { names: names.split("|"), kind: argument === "" ? "flag" : argument[0] === "[" ? "attached" : "value" };
}

function readRows() {
  const lines = recordedText("compat/commands.tsv").split("\n").slice(1).filter(Boolean);
  return lines.map((line) => {
    const [title, , options] = line.split("\t");
    const all = `${options}; ${UNLISTED[title] ?? ""}`.split("; ").filter(Boolean);
    return { title, words: title.split(" "), options: all.map(readOption) };
  });
}

async function load([program, ...words]) {
  let found = await loadProgram(program);
  for (const word of words) found = await found.members.find(({ name }) => name === word).load();
  return found;
}

/** The shortenings of `name` that fit none of its rivals. */
function abbreviations(name, rivals, shortest) {
  const prefixes = Array.from(name, (_, index) => name.slice(0, index + 1)).slice(shortest - 1);
  return prefixes.filter((prefix) => prefix === name || !rivals.some((other) => other.startsWith(prefix)));
}

/** What the parser makes of `word` and the operand after it, whatever the type of the value. */
function meaningOf(word, command, standalone) {
  const anything = { placeholder: "", parse: String };
  const options = Object.entries(acceptedOptions(command, standalone)).map(([key, { switches }]) => [
    key,
    { switches: switches.map((one) => ({ ...one, type: one.type && anything })) },
  ]);
  try {
    const { uses } = scan([word, "next"].map(Buffer.from), Object.fromEntries(options), { title: "" });
    return uses.at(0);
  } catch (error) {
    return error.message;
  }
}

describeWith(["corpus"], "the surface of btrfs-progs", () => {
  test("each option takes its kind of argument, under all its names and abbreviations", async () => {
    const rows = readRows();
    expect(rows.length).toBeGreaterThan(70);
    for (const { title, words, options } of rows) {
      const command = await load(words);
      const meaning = (word) => meaningOf(word, command, words.length === 1);
      for (const { names, kind } of options) {
        const expected = meaning(names[0]);
        expect.soft(expected, `${title} ${names[0]}`).toMatchObject({ value: kind === "value" ? "next" : undefined });
        const others = options.filter((other) => !other.names.some((name) => names.includes(name)));
        const rivals = ["--help", ...others.flatMap((other) => other.names)];
        for (const word of names.flatMap((name) => abbreviations(name, rivals, Math.min(3, name.length)))) {
          expect.soft(meaning(word), `${title} ${word}`).toEqual(expected);
          if (kind === "flag") continue;
          const attached = word + (word.startsWith("--") ? "=own" : "own");
          expect.soft(meaning(attached), `${title} ${attached}`).toEqual({ ...expected, value: "own" });
        }
      }
    }
  });

  test("no added command takes an abbreviation away", async () => {
    const paths = [...readRows().map(({ title }) => title), "btrfs help", "btrfs version", "btrfs device replace"];
    const groups = new Map();
    for (const words of paths.map((path) => path.split(" "))) {
      for (let depth = 1; depth < words.length; depth++) {
        const parent = words.slice(0, depth).join(" ");
        groups.set(parent, (groups.get(parent) ?? new Set()).add(words[depth]));
      }
    }
    for (const [parent, names] of groups) {
      const group = await load(parent.split(" "));
      for (const name of names) {
        const rivals = [...names].filter((other) => other !== name);
        // `map` is a command of its own, which does the work of `map-swapfile` when it is given a file.
        for (const word of abbreviations(name, rivals, 1).filter((word) => word !== "map")) {
          const matches = (await matchMembers(group, word)).map((member) => member.name);
          expect.soft(matches, `${parent} ${word}`).toEqual([name]);
        }
      }
    }
  });
});
