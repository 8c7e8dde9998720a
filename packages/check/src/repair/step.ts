import type { TransactionOptions } from "@btrfs-toolbox/core";
import { type Filesystem, type JobOptions, type Obstacle, type Transaction, transact } from "@btrfs-toolbox/core";
import type { Finding } from "../finding.ts";

/** Something that repair did. */
export interface Change {
  readonly message: string;
  /** The file that it concerns. */
  readonly path?: Buffer;
}

/** What a step of the repair works with. */
export interface Workshop {
  readonly filesystem: Filesystem;
  readonly job: JobOptions;
  /** The user hears of it once the step has succeeded. */
  say(message: string, path?: Buffer): void;
}

export type Mend = (workshop: Workshop, findings: readonly Finding[]) => void | Promise<void>;

/** Damage may be the very reason why these states have not ended. */
export const ALLOWED: readonly Obstacle[] = ["metadata-dump", "balance"];

export const TRY_AN_OLDER_ROOT = "try --backup, or --tree-root with what btrfs-find-root finds";

export function change(
  { filesystem }: Workshop,
  action: (transaction: Transaction) => void,
  options?: TransactionOptions,
): Promise<void> {
  return transact(filesystem, action, { allow: ALLOWED, ...options });
}
