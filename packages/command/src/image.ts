import type { Filesystem } from "@btrfs-toolbox/core";
import { type ImageOptions, openImage } from "@btrfs-toolbox/host";
import type { Context } from "./context.ts";
import { usageError } from "./failure.ts";

export interface ImageRequest extends Omit<ImageOptions, "writable" | "wrap"> {
  /** The command's own device operands, if it takes any. The `--image` devices follow them. */
  readonly devices?: readonly Buffer[];
}

export function imagePaths(context: Context, request: ImageRequest): Buffer[] {
  const { devices = [] } = request;
  const paths = [...devices, ...context.images.filter((image) => !devices.some((device) => device.equals(image)))];
  if (paths.length > 0) return paths;
  if (request.devices) throw usageError("missing <device>: name an unmounted device or an image file");
  throw usageError(`'${context.words.join(" ")}' works on an unmounted filesystem: name it with --image`);
}

/** Opens the filesystem that the command line names, read-only, for the length of `action`. */
export async function readImage<T>(
  context: Context,
  request: ImageRequest,
  action: (filesystem: Filesystem) => T | Promise<T>,
): Promise<T> {
  const { partition, offset } = context;
  const filesystem = await openImage(imagePaths(context, request), { partition, offset, ...request });
  try {
    return await action(filesystem);
  } finally {
    filesystem.close();
  }
}
