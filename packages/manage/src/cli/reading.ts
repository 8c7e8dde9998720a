// From the command line to a view: of the `--image` if there is one, and else of what is mounted.
import { type Context, optional, path, readImage, usageError } from "@btrfs-toolbox/command";
import { BtrfsError, mixedProfileWarnings } from "@btrfs-toolbox/core";
import { mountedViews } from "../access/mounted-view.ts";
import { TOP_PATH } from "../access/paths.ts";
import type { Access, View } from "../access/view.ts";

export const REPORTS = ["json", "image"] as const;

/** The operand that picks a filesystem. With `--image` it may be left out, and is then the top level. */
export const filesystemPath = optional(path);

export function pathOrTop(context: Context, given: Buffer | undefined): Buffer {
  if (given) return given;
  if (context.images.length > 0) return TOP_PATH;
  throw usageError("missing <path>: name a mounted filesystem, or an unmounted one with --image");
}

export function pathsOrTop(context: Context, given: readonly Buffer[]): readonly Buffer[] {
  return given.length > 0 ? given : [pathOrTop(context, undefined)];
}

/** `devices` are operands that name an image as `--image` would. */
export async function reading<T>(
  context: Context,
  action: (access: Access) => T | Promise<T>,
  devices: readonly Buffer[] = [],
): Promise<T> {
  if (context.images.length + devices.length === 0) return await action(mountedViews);
  const { imageViews } = await import("../access/image-view.ts");
  return await readImage(context, { devices }, (filesystem) => action(imageViews(filesystem)));
}

export function viewing<T>(
  context: Context,
  given: Buffer | undefined,
  action: (view: View) => T,
  options?: { readonly files?: boolean },
): Promise<T> {
  const target = pathOrTop(context, given);
  return reading(context, (access) => access.open(target, action, options));
}

/** Goes on after an operand that fails, and gives the exit status. */
export function forEachOperand<T>(context: Context, operands: readonly T[], action: (operand: T) => void): number {
  let status = 0;
  for (const operand of operands) {
    try {
      action(operand);
    } catch (error) {
      if (!(error instanceof BtrfsError)) throw error;
      context.error(error);
      status = 1;
    }
  }
  return status;
}

export function warnOfMixedProfiles(context: Context, view: View): void {
  for (const line of mixedProfileWarnings(view.spaces())) context.warn(line);
}
