// What moves or verifies data: balance, scrub, replace, adding and removing devices, resize and defragment.
// Each family has a folder, with its rules written once, and a `mounted` and an `image` way to carry them out.

export { type BalanceFilter, formatBalanceFilter, parseBalanceFilter } from "./balance/filter.ts";
