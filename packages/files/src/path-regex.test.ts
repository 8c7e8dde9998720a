import { expect, test } from "vitest";
import { pathMatcher } from "./path-regex.ts";

test.each([
  ["^/(|home(|/.*))$", "/home/new\nline", "/homes"],
  ["^/[[:digit:][:upper:]]{2,}$", "/4É", "/4e"],
  ["^/[]\\]+$", "/]\\", "/a"],
  ["^/[^]a]$", "/😀", "/]"],
  ["^/my\\ file\\-\\.}$", "/my file-.}", "/my file-x}"],
  ["^/a{,2}$", "/aa", "/aaa"],
])("%s", (pattern, matched, unmatched) => {
  expect([matched, unmatched].map((path) => pathMatcher(pattern, false)(Buffer.from(path)))).toEqual([true, false]);
});

test.each(["(", "[[:nope:]]", "[a"])("%s is refused", (pattern) => {
  expect(() => pathMatcher(pattern, false)).toThrow("invalid regular expression");
});
