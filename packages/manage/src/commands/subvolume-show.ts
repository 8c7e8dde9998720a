import {
  command,
  formatTime,
  option,
  type SizeFormatter,
  shortAndLongUnits,
  shownAs,
  unsigned64,
  usageError,
  uuidValue,
} from "@btrfs-toolbox/command";
import { NIL_UUID, showName, showQgroupId, type Timestamp, TreeId, type Uuid } from "@btrfs-toolbox/core";
import { qgroupJson } from "../cli/qgroup-values.ts";
import { filesystemPath, REPORTS, viewing } from "../cli/reading.ts";
import { report } from "../cli/report.ts";
import { subvolumeJson } from "../cli/subvolume-json.ts";
import { defaultSubvolume, describeSubvolume, type SubvolumeDetails } from "../subvolumes.ts";

function describe(details: SubvolumeDetails, showSize: SizeFormatter): string[] {
  const { link, qgroup, otime, stime } = details;
  const uuid = (value: Uuid): string => (value === NIL_UUID ? "-" : value);
  const time = ({ seconds }: Timestamp): string => (seconds === 0n ? "-" : formatTime(seconds));
  const limit = (bytes: bigint | undefined): string => (bytes === undefined ? "-" : showSize(bytes));
  const usage = qgroup && [
    `  Limit referenced:\t${limit(qgroup.maxReferenced)}`,
    `  Limit exclusive:\t${limit(qgroup.maxExclusive)}`,
    `  Usage referenced:\t${showSize(qgroup.referenced)}`,
    `  Usage exclusive:\t${showSize(qgroup.exclusive)}`,
  ];
  const fields = [
    `Name: \t\t\t${link ? showName(link.name) : "<FS_TREE>"}`,
    `UUID: \t\t\t${uuid(details.uuid)}`,
    `Parent UUID: \t\t${uuid(details.parentUuid)}`,
    `Received UUID: \t\t${uuid(details.receivedUuid)}`,
    `Creation time: \t\t${time(otime)}`,
    `Subvolume ID: \t\t${details.id}`,
    `Generation: \t\t${details.generation}`,
    `Gen at creation: \t${details.otransid}`,
    `Parent ID: \t\t${link?.parent ?? 0}`,
    `Top level ID: \t\t${link?.parent ?? 0}`,
    `Flags: \t\t\t${details.readOnly ? "readonly" : "-"}`,
    `Send transid: \t\t${details.stransid}`,
    // Streams carry no time, and scripts have come to expect a date here.
    `Send time: \t\t${time(stime.seconds === 0n ? otime : stime)}`,
    `Receive transid: \t${details.rtransid}`,
    `Receive time: \t\t${time(details.rtime)}`,
    "Snapshot(s):",
    ...details.snapshots.map((snapshot) => `\t\t\t${showName(snapshot)}`),
    `Quota group:\t\t${qgroup ? showQgroupId(qgroup.id) : "n/a"}`,
    ...(usage ?? []),
  ];
  return [showName(details.path) || "/", ...fields.map((field) => `\t${field}`)];
}

function detailsJson(details: SubvolumeDetails): unknown {
  const { snapshots, qgroup } = details;
  return { ...subvolumeJson(details), snapshots, qgroup: qgroup ? qgroupJson(qgroup) : null };
}

export const show = command({
  name: "show",
  summary: "Show everything about one subvolume",
  supports: REPORTS,
  operands: { path: filesystemPath },
  options: {
    id: option("r|rootid", shownAs("ID", unsigned64), "the subvolume with this id, in the path's filesystem"),
    uuid: option("u|uuid", uuidValue, "the subvolume with this UUID, in the path's filesystem"),
    showSize: shortAndLongUnits,
  },
  async run({ path, id, uuid, showSize }, context) {
    if (id !== undefined && uuid !== undefined) throw usageError("give --rootid or --uuid, not both");
    const details = await viewing(context, path, (view) => describeSubvolume(view, id ?? uuid));
    if (!details.readOnly && details.receivedUuid !== NIL_UUID) {
      context.warn("the subvolume is read-write and has received_uuid set, don't use it for incremental send");
    }
    report(context, details, () => describe(details, showSize), detailsJson);
  },
});

export const getDefault = command({
  name: "get-default",
  summary: "Show the subvolume that a mount without options shows",
  supports: REPORTS,
  operands: { path: filesystemPath },
  async run({ path }, context) {
    const found = await viewing(context, path, defaultSubvolume);
    const place = `gen ${found.generation} top level ${found.link?.parent} path ${showName(found.path)}`;
    report(context, found, ({ id }) => `ID ${id} ${id === TreeId.FS_TREE ? "(FS_TREE)" : place}`, subvolumeJson);
  },
});
