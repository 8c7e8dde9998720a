// What moves or verifies data: balance, scrub, replace, adding and removing devices, resize and defragment.
// Each family has a folder, with its rules written once, and a `mounted` and an `image` way to carry them out.

export { type BalanceFilter, formatBalanceFilter, parseBalanceFilter } from "./balance/filter.ts";
export { type BalancePreview, previewBalance } from "./balance/preview.ts";
export { type BalanceOutcome, type BalanceRequest, completeRequest, requirePossible } from "./balance/request.ts";
export { ImageVolumes } from "./image-volumes.ts";
export { type ImageScrubOptions, type ImageScrubOutcome, scrubImage } from "./scrub/image.ts";
export type { Volumes } from "./volumes.ts";
