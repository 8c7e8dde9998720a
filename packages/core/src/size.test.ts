import { expect, test } from "vitest";
import { formatSize } from "./size.ts";

test.each([
  [0, {}, "0.00B"],
  [1023, {}, "1023.00B"],
  [16384, {}, "16.00KiB"],
  [1056309248, {}, "1007.38MiB"],
  [1152, {}, "1.12KiB"],
  [1408, {}, "1.38KiB"],
  [2 ** 20 - 1, {}, "1024.00KiB"],
  [2 ** 20 + 5 * 1024 + 1023, {}, "1.00MiB"],
  [-1536, {}, "-1.50KiB"],
  [2n ** 64n - 1n, {}, "16.00EiB"],
  [16384, { base: 1000 }, "16.38kB"],
  [2 ** 30, { power: 1 }, "1048576.00KiB"],
  [2 ** 30, { base: 1000, power: 1 }, "1073741.88kB"],
  [0, { power: 4 }, "0.00TiB"],
])("%s as %o is %s", (bytes, style, shown) => {
  expect(formatSize(bytes, style)).toBe(shown);
});
