import { type Command, type Context, command, path } from "@btrfs-toolbox/command";
import { BtrfsError, errnoOf, hasFlag } from "@btrfs-toolbox/core";
import { BalanceState, spaceInfo, withBtrfs } from "@btrfs-toolbox/linux";
import { formatBalanceFilter } from "../balance/filter.ts";
import { type BalanceStatus, balanceStatus, controlBalance, resumeBalance } from "../balance/mounted.ts";
import { type BalanceOutcome, dumpRequest, KIND_NAMES } from "../balance/request.ts";
import { unlessIdle, warnOfMixedProfiles } from "./shared.ts";

export function reportOutcome(context: Context, outcome: BalanceOutcome): void {
  const { state, relocated, considered } = outcome;
  if (state !== "finished" && context.verbosity >= 0) context.note(`balance ${state} by user`);
  context.report(
    outcome,
    () => (state === "finished" ? `Done, had to relocate ${relocated} out of ${considered} chunks` : []),
    "balance",
  );
}

function control(name: "pause" | "cancel", summary: string, whenIdle: string): Command {
  return command({
    name,
    summary,
    description: "Waits for the chunk that is being moved. The status is 2 when there is no such balance.",
    operands: { path },
    run: ({ path }, context) =>
      withBtrfs(path, async (handle) => {
        await unlessIdle(`balance ${name} on '${handle.name}' failed: ${whenIdle}`, () => controlBalance(handle, name));
        warnOfMixedProfiles(context, { spaces: () => spaceInfo(handle) });
      }),
  });
}

export const pause = control("pause", "Stop a running balance so that it can be resumed", "Not running");
export const cancel = control("cancel", "End a running or paused balance", "Not in progress");

export const resume = command({
  name: "resume",
  summary: "Carry on with a paused balance",
  supports: ["json", "quiet"],
  operands: { path },
  run: ({ path }, context) =>
    withBtrfs(path, async (handle) => {
      const failed = `balance resume on '${handle.name}' failed`;
      try {
        reportOutcome(
          context,
          await unlessIdle(`${failed}: Not in progress`, () => resumeBalance(handle, context.job)),
        );
      } catch (error) {
        throw errnoOf(error) === "EINPROGRESS" ? new BtrfsError("busy", `${failed}: Already running`) : error;
      }
    }),
});

function stateOf({ state }: BalanceStatus): string {
  if (!hasFlag(state, BalanceState.RUNNING)) return "paused";
  if (hasFlag(state, BalanceState.CANCEL_REQUESTED)) return "running, cancel requested";
  return hasFlag(state, BalanceState.PAUSE_REQUESTED) ? "running, pause requested" : "running";
}

function describeStatus(name: string, found: BalanceStatus, isVerbose: boolean): string[] {
  const { request, state, flags, completed, expected, considered } = found;
  const left = String(expected > 0 ? Math.round(100 * (1 - completed / expected)) : 100).padStart(3);
  return [
    `Balance on '${name}' is ${stateOf(found)}`,
    `${completed} out of about ${expected} chunks balanced (${considered} considered), ${left}% left`,
    ...(isVerbose ? dumpRequest(request, state, flags) : []),
  ];
}

function statusJson(found: BalanceStatus): object {
  const { request, expected, considered, completed } = found;
  const filters = KIND_NAMES.map((kind) => [kind, request[kind] && formatBalanceFilter(request[kind])]);
  return { state: stateOf(found), expected, considered, completed, filters: Object.fromEntries(filters) };
}

export const status = command({
  name: "status",
  summary: "Show how far a running or paused balance has come",
  description: "The status is 0 when there is no balance, 1 when there is one, and 2 after an error.",
  supports: ["json", "verbose"],
  failureStatus: 2,
  operands: { path },
  run: ({ path }, context) =>
    withBtrfs(path, (handle) => {
      const found = balanceStatus(handle);
      if (found) context.report(statusJson(found), () => describeStatus(handle.name, found, context.verbosity > 0));
      else context.report({ state: "none" }, () => `No balance found on '${handle.name}'`);
      return found ? 1 : 0;
    }),
});
