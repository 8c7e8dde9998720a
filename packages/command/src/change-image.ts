import { type Filesystem, type Transaction, type TransactionOptions, transact } from "@btrfs-toolbox/core";
import { type ChangeSession, withChangeSession } from "@btrfs-toolbox/host";
import type { Context } from "./context.ts";
import { usageError } from "./failure.ts";
import { type ImageRequest, imagePaths } from "./image.ts";

/** What a command that changes an image supports. */
export const CHANGES_IMAGE = ["image", "dry-run", "undo-file"] as const;

/** The kernel can neither rehearse nor undo. A command that `rehearses` holds back by itself under `--dry-run`. */
export function refuseImageOptions({ images, undoFile, dryRun, words }: Context, { rehearses = false } = {}): void {
  const refused = undoFile ? "--undo-file" : dryRun && !rehearses && "--dry-run";
  if (refused && images.length === 0) throw usageError(`'${words.join(" ")}' needs --image for ${refused}`);
}

/** A session under the command line's `--dry-run`, `--undo-file`, `--partition` and `--offset`. */
export function changeDevices<T>(
  context: Context,
  request: ImageRequest,
  action: (session: ChangeSession) => T | Promise<T>,
): Promise<T> {
  const { partition, offset, dryRun, undoFile, job } = context;
  return withChangeSession({ partition, offset, dryRun, undoFile, onWarning: job.onWarning, ...request }, action);
}

/** Holds the filesystem that the command line names exclusively, for an action that makes its own transactions. */
export function holdImage<T>(
  context: Context,
  request: ImageRequest,
  action: (filesystem: Filesystem, session: ChangeSession) => T | Promise<T>,
): Promise<T> {
  const paths = imagePaths(context, request);
  return changeDevices(context, request, async (session) => action(await session.openFilesystem(paths), session));
}

/** Runs `action` in a transaction on that filesystem, and commits unless it throws. */
export function changeImage<T>(
  context: Context,
  request: ImageRequest & TransactionOptions,
  action: (transaction: Transaction, session: ChangeSession) => T | Promise<T>,
): Promise<T> {
  return holdImage(context, request, (filesystem, session) =>
    transact(filesystem, (transaction) => action(transaction, session), request),
  );
}
