import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { scratchDirectory } from "../../../tests/support/cleanup.ts";
import { FileQueue } from "./file-queue.ts";

test("every file is made, or is reported, and none is overwritten", () => {
  const directory = scratchDirectory();
  const pathOf = (name) => Buffer.from(join(directory, `${name}`));
  const contents = (index) => Buffer.alloc(index * 40, `${index}`);
  writeFileSync(pathOf(700), "mine");
  const queue = new FileQueue();
  for (let index = 0; index < 1000; index++) queue.add(pathOf(index), index * 40, (data) => contents(index).copy(data));
  expect(() => queue.add(pathOf("unread"), 1, (data) => data.readUInt32LE())).toThrow();
  queue.add(pathOf("no/parent"), 0, () => {});
  queue.close();
  expect(queue.failures.map(({ path, errno }) => `${errno} ${path}`).sort()).toEqual([
    `EEXIST ${pathOf(700)}`,
    `ENOENT ${pathOf("no/parent")}`,
  ]);
  const wrong = readdirSync(directory).filter((name) => !readFileSync(pathOf(name)).equals(contents(Number(name))));
  expect([readdirSync(directory).length, wrong]).toEqual([1000, ["700"]]);
});
