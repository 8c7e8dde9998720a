// What holds for adding, removing and replacing devices, mounted or not.
import { BtrfsError, type ProfileName, showName } from "@btrfs-toolbox/core";
import type { MemberDevice, Volumes } from "../volumes.ts";

/** Scripts know these from btrfs-progs. */
export const TOO_FEW_DEVICES: Readonly<Partial<Record<ProfileName, string>>> = {
  raid1: "unable to go below two devices on raid1",
  raid10: "unable to go below four/two devices on raid10",
  raid5: "unable to go below two devices on raid5",
  raid6: "unable to go below three devices on raid6",
  raid1c3: "unable to go below three devices on raid1c3",
  raid1c4: "unable to go below four devices on raid1c4",
};
export const ONLY_WRITABLE_DEVICE = "unable to remove the only writeable device";

export const isDevid = (word: Buffer): boolean => /^\d+$/.test(word.toString());

/** The member that an id, a path or the word "missing" stands for. `subject` starts the message of a failure. */
export async function findMember(volumes: Volumes, word: Buffer, subject: string): Promise<MemberDevice> {
  const members = volumes.members();
  const fail = (reason: string): never => {
    throw new BtrfsError("not-found", `${subject}: ${reason}`);
  };
  if (word.toString() === "missing") {
    return members.find(({ name }) => name === undefined) ?? fail("no missing devices found to remove");
  }
  const wanted = isDevid(word) ? BigInt(word.toString()) : await volumes.memberAt(word);
  return members.find(({ devid }) => devid === wanted) ?? fail(`${showName(word)} is no device of '${volumes.name}'`);
}

export function requireLargeEnough(name: string, size: number, needed: number): void {
  if (size >= needed) return;
  const message = `target device smaller than source device (required ${needed} bytes); ${name} has ${size}`;
  throw new BtrfsError("no-space", message);
}
