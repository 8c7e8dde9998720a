import { readdirSync, readFileSync } from "node:fs";
import { PROJECT } from "../support/run.ts";

export const PAGES = ["README.md", ...readdirSync(`${PROJECT}Documentation`).map((name) => `Documentation/${name}`)];

export const textOf = (page) => readFileSync(PROJECT + page, "utf8");

/** The fenced blocks of a page that are in `language`. */
export function examplesIn(page, language) {
  const blocks = [...textOf(page).matchAll(/^```(\w*)\n(.*?)^```$/gms)];
  return blocks.filter((block) => block[1] === language).map((block) => block[2]);
}
