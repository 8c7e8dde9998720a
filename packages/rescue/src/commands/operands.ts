import { type Context, changeDevices, imagePaths, path, zeroOrMore } from "@btrfs-toolbox/command";
import { type SurveyedMember, surveyMembers } from "../superblocks.ts";

/** Image files are not found by a scan, so all members of an array may be named, here or with `--image`. */
export const ON_DEVICES = {
  supports: ["image", "partition", "dry-run", "undo-file", "verbose", "quiet"],
  usage: ["[options] <device>..."],
  operands: { devices: zeroOrMore(path, "device") },
} as const;

/** Holds the devices of a filesystem that may not open. */
export function holdMembers<T>(
  context: Context,
  devices: readonly Buffer[],
  action: (members: SurveyedMember[]) => Promise<T>,
): Promise<T> {
  const paths = imagePaths(context, { devices });
  return changeDevices(context, {}, async (session) =>
    action(await surveyMembers(session.openDevices(paths), context.job)),
  );
}

export function listDevices(context: Context, members: readonly SurveyedMember[]): void {
  context.verbose("All Devices:");
  for (const { device, superblock } of members) {
    context.verbose(`\tDevice: id = ${superblock.devItem.devid}, name = ${device.name}`);
  }
  context.verbose("");
}
