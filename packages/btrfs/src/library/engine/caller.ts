// The caller's functions, as the engine wants them.
import { BtrfsError, type JobOptions, type Progress } from "@btrfs-toolbox/core";
import type { Callback } from "../messages.ts";

const REPORT_INTERVAL_MS = 50;

/** On this thread, a callback returns only once its promise is settled. */
export const answered = <T>(result: T | Promise<T>): T => result as T;

export type NextPiece = Callback<[], Uint8Array | undefined>;

export function* piecesFrom(next: NextPiece): Generator<Uint8Array, void> {
  for (let piece = answered(next()); piece; piece = answered(next())) yield piece;
}

export function requireUnaborted({ signal }: JobOptions): void {
  if (signal?.aborted) throw new BtrfsError("aborted", "stopped before anything was changed");
}

/** Each report waits for the caller's thread, so most are left out. */
export function pace(): (progress: Progress) => boolean {
  let phase = "";
  let due = 0;
  return (progress) => {
    const now = performance.now();
    if (progress.phase === phase && now < due && progress.done !== progress.total) return false;
    [phase, due] = [progress.phase, now + REPORT_INTERVAL_MS];
    return true;
  };
}

/** Readies a job's options, unless it is aborted already. The steps of one job share an `isDue`. */
export function startJob<Options extends JobOptions>(options: Options, isDue = pace()): Options {
  requireUnaborted(options);
  const { onProgress } = options;
  return onProgress ? { ...options, onProgress: (progress) => isDue(progress) && onProgress(progress) } : options;
}
