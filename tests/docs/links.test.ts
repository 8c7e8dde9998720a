import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { PROJECT } from "../support/run.ts";
import { PAGES, textOf } from "./pages.ts";

const linksIn = (page) =>
  [...textOf(page).matchAll(/\]\((?!https:)([^)#]*)(?:#([^)]+))?\)/g)].map(([, file, anchor]) => ({
    file: file ? join(dirname(page), file) : page,
    anchor,
  }));

const anchorsOf = (page) =>
  textOf(page)
    .match(/(?<=^#+ ).*/gm)
    .map((title) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, "")
        .replaceAll(" ", "-"),
    );

test.for(PAGES)("the links of %s lead somewhere", (page) => {
  const isBroken = ({ file, anchor }) => !existsSync(PROJECT + file) || (anchor && !anchorsOf(file).includes(anchor));
  expect(linksIn(page).filter(isBroken)).toEqual([]);
});

test("the README leads to every page", () => {
  expect(linksIn("README.md").map(({ file }) => file)).toEqual(expect.arrayContaining(PAGES.slice(1)));
});
