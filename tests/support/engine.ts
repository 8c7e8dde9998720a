import { openImage } from "@btrfs-toolbox/host";
import { defer } from "./cleanup.ts";

/** Opens images with the engine until the test ends. */
export async function openForTest(images, options) {
  const filesystem = await openImage([images].flat(), options);
  defer(() => filesystem.close());
  return filesystem;
}
