import { type Context, command, flag, integer, option, usageError } from "@btrfs-toolbox/command";
import { leadingMember, SUPERBLOCK_OFFSETS } from "@btrfs-toolbox/core";
import { recoverSuperblocks, type SurveyedMember, selectSuperblock, zeroLog } from "../superblocks.ts";
import { holdMembers, listDevices, ON_DEVICES } from "./operands.ts";

const Status = { VALID: 0, RECOVERED: 2, FAILED: 3, DECLINED: 4 } as const;

function listCopies(context: Context, members: readonly SurveyedMember[]): void {
  context.verbose("Before Recovering:");
  for (const state of ["good", "bad"] as const) {
    context.verbose(`\t[All ${state} supers]:`);
    for (const { device, [state]: copies } of members) {
      for (const copy of copies) {
        context.verbose(`\t\tdevice name = ${device.name}\n\t\tsuperblock bytenr = ${SUPERBLOCK_OFFSETS[copy]}\n`);
      }
    }
  }
  context.verbose("");
}

export const superRecover = command({
  ...ON_DEVICES,
  name: "super-recover",
  summary: "Restore damaged superblocks from their good copies",
  description:
    "The exit status is 0 when all were good, 2 when some were restored, 3 when writing failed and 4 when declined.",
  options: { yes: flag("y", "do not ask before writing") },
  run: ({ devices, yes }, context) =>
    holdMembers(context, devices, async (members) => {
      listDevices(context, members);
      listCopies(context, members);
      if (members.every(({ bad }) => bad.length === 0)) {
        context.info("All supers are valid, no need to recover");
        return Status.VALID;
      }
      if (
        !yes &&
        !context.dryRun &&
        !context.confirm("If this device holds another filesystem by now, that is damaged. Are you sure?")
      ) {
        context.info("Aborted to recover bad superblocks");
        return Status.DECLINED;
      }
      try {
        await recoverSuperblocks(members);
      } catch (error) {
        context.error(error);
        context.info("Failed to recover bad superblocks");
        return Status.FAILED;
      }
      context.info("Recovered bad superblocks successful");
      return Status.RECOVERED;
    }),
});

export const zeroLogCommand = command({
  ...ON_DEVICES,
  name: "zero-log",
  summary: "Give up a log that cannot be replayed",
  description: "What was fsynced after the last commit is lost: usually up to 30 seconds of work.",
  run: ({ devices }, context) =>
    holdMembers(context, devices, async (members) => {
      const { logRoot, logRootLevel } = leadingMember(members).superblock;
      context.info(`Clearing log on ${members[0]?.device.name}, previous log_root ${logRoot}, level ${logRootLevel}`);
      await zeroLog(members, context.job);
    }),
});

export const selectSuper = command({
  ...ON_DEVICES,
  name: "btrfs-select-super",
  summary: "Overwrite the other superblocks with one copy",
  description: "Try the copy first with 'btrfs check -s NUMBER'.",
  usage: ["-s <number> [options] <device>..."],
  options: {
    copy: option("s", integer(0, 2), "the copy to keep: 0 at 64 KiB, 1 at 64 MiB or 2 at 256 GiB"),
  },
  run({ devices, copy }, context) {
    if (copy === undefined) throw usageError("select the copy to keep with -s");
    return holdMembers(context, devices, async (members) => {
      await selectSuperblock(members, copy, context.job);
      context.info(`using SB copy ${copy}, bytenr ${SUPERBLOCK_OFFSETS[copy]}`);
    });
  },
});
