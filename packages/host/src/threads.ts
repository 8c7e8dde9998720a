import { availableParallelism } from "node:os";

/** How many threads a job may use, the main one included. */
export function threadCount(): number {
  return Number(process.env.BTRFS_THREADS) || availableParallelism();
}
