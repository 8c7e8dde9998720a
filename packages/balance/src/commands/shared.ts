// What the commands of this package have in common.
import { type Context, flag, holdImage, refuseImageOptions, StatusError, usageError } from "@btrfs-toolbox/command";
import { errnoOf, type JobOptions, mixedProfileWarnings, showName } from "@btrfs-toolbox/core";
import { withBtrfs } from "@btrfs-toolbox/linux";
import { MountedVolumes } from "../mounted-volumes.ts";
import type { Volumes } from "../volumes.ts";

export const enqueue = flag("enqueue", "wait for a balance, resize or change of devices that is running");

export const isOnImage = (context: Context): boolean => context.images.length > 0;

/** An image is named by `--image`, so the path that would name a mount may be left out, or be `/`. */
function mountPath(context: Context, path: Buffer | undefined): Buffer | undefined {
  if (isOnImage(context)) {
    if (path && path.toString() !== "/") throw usageError(`unexpected argument '${showName(path)}' with --image`);
    return undefined;
  }
  if (!path) throw usageError(`missing <path>; '${context.words.join(" ")}' needs a mount point, or --image`);
  refuseImageOptions(context, { rehearses: true });
  return path;
}

export async function withVolumes<T>(
  context: Context,
  where: { readonly path: Buffer | undefined; readonly enqueue: boolean },
  action: (volumes: Volumes) => Promise<T>,
): Promise<T> {
  const path = mountPath(context, where.path);
  if (path) return await withBtrfs(path, (handle) => action(new MountedVolumes(handle, where.enqueue)));
  const { ImageVolumes } = await import("../image-volumes.ts");
  return await holdImage(context, { sparesSeeds: true }, (filesystem, session) =>
    action(new ImageVolumes(filesystem, session, context)),
  );
}

export function warnOfMixedProfiles(context: Context, volumes: Pick<Volumes, "spaces">): void {
  for (const line of mixedProfileWarnings(volumes.spaces())) context.warn(line);
}

/** For work that the kernel would carry on with, or that has to be recorded. A second Ctrl-C ends the process. */
export async function stoppedByInterrupt<T>(context: Context, action: (job: JobOptions) => Promise<T>): Promise<T> {
  const controller = new AbortController();
  const abort = (): void => controller.abort();
  const signals = ["SIGINT", "SIGTERM"] as const;
  for (const signal of signals) process.once(signal, abort);
  try {
    return await action({ ...context.job, signal: controller.signal });
  } finally {
    for (const signal of signals) process.off(signal, abort);
  }
}

/** The kernel says ENOTCONN when there is nothing to pause, resume or cancel, which is status 2. */
export async function unlessIdle<T>(message: string, action: () => T | Promise<T>): Promise<T> {
  try {
    return await action();
  } catch (error) {
    throw errnoOf(error) === "ENOTCONN" ? new StatusError(2, message) : error;
  }
}
