import type { JobOptions } from "@btrfs-toolbox/core";

const alreadySaid = new WeakMap<object, Set<string>>();

/** Gives each listener a message once, however many files or devices it applies to. */
export function warnOnce({ onWarning }: Pick<JobOptions, "onWarning">, message: string): void {
  if (!onWarning) return;
  const said = alreadySaid.get(onWarning) ?? new Set();
  if (said.has(message)) return;
  alreadySaid.set(onWarning, said.add(message));
  onWarning(message);
}
