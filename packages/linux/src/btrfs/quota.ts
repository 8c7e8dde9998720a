import { errnoOf, fixedBytes, QgroupLimit, showQgroupId, struct, u64 } from "@btrfs-toolbox/core";
import { io, ior, iow, iowr } from "../ioctl.ts";
import { btrfsIoctl, kernelStruct } from "./declare.ts";
import type { BtrfsHandle } from "./open.ts";

const ControlArguments = kernelStruct("btrfs_ioctl_quota_ctl_args", struct({ cmd: u64, status: u64 }));
const AssignArguments = kernelStruct("btrfs_ioctl_qgroup_assign_args", struct({ assign: u64, src: u64, dst: u64 }));
const CreateArguments = kernelStruct("btrfs_ioctl_qgroup_create_args", struct({ create: u64, qgroupid: u64 }));
const LimitArguments = kernelStruct("btrfs_ioctl_qgroup_limit_args", struct({ qgroupid: u64, lim: QgroupLimit }));
const RescanArguments = kernelStruct(
  "btrfs_ioctl_quota_rescan_args",
  struct({ flags: u64, progress: u64, reserved: fixedBytes(48) }),
);

const QUOTA_CTL = btrfsIoctl("QUOTA_CTL", iowr, 40, ControlArguments);
const QGROUP_ASSIGN = btrfsIoctl("QGROUP_ASSIGN", iow, 41, AssignArguments);
const QGROUP_CREATE = btrfsIoctl("QGROUP_CREATE", iow, 42, CreateArguments);
const QGROUP_LIMIT = btrfsIoctl("QGROUP_LIMIT", ior, 43, LimitArguments);
const QUOTA_RESCAN = btrfsIoctl("QUOTA_RESCAN", iow, 44, RescanArguments);
const QUOTA_RESCAN_STATUS = btrfsIoctl("QUOTA_RESCAN_STATUS", ior, 45, RescanArguments);
const QUOTA_RESCAN_WAIT = btrfsIoctl("QUOTA_RESCAN_WAIT", io, 46);

const QUOTA_COMMANDS = { full: 1n, off: 2n, simple: 4n } as const;

export function controlQuota(handle: BtrfsHandle, mode: keyof typeof QUOTA_COMMANDS): void {
  const what = `cannot turn quotas ${mode === "off" ? "off" : "on"} for ${handle.name}`;
  QUOTA_CTL.call(handle.fd, ControlArguments.encode({ cmd: QUOTA_COMMANDS[mode] }), what);
}

export function controlQgroup(handle: BtrfsHandle, id: bigint, exists: boolean): void {
  const argument = CreateArguments.encode({ create: BigInt(exists), qgroupid: id });
  QGROUP_CREATE.call(handle.fd, argument, `cannot ${exists ? "create" : "destroy"} qgroup ${showQgroupId(id)}`);
}

/** Gives whether the counts are wrong until a rescan. */
export function controlQgroupMember(handle: BtrfsHandle, child: bigint, parent: bigint, isMember: boolean): boolean {
  const [verb, preposition] = isMember ? ["assign", "to"] : ["remove", "from"];
  const what = `cannot ${verb} qgroup ${showQgroupId(child)} ${preposition} ${showQgroupId(parent)}`;
  const argument = AssignArguments.encode({ assign: BigInt(isMember), src: child, dst: parent });
  return QGROUP_ASSIGN.call(handle.fd, argument, what) > 0;
}

/** Only the limits that `limit.flags` names change. The greatest 64-bit value lifts one. */
export function controlQgroupLimit(handle: BtrfsHandle, id: bigint, limit: QgroupLimit): void {
  const argument = LimitArguments.encode({ qgroupid: id, lim: limit });
  QGROUP_LIMIT.call(handle.fd, argument, `cannot limit qgroup ${showQgroupId(id)}`);
}

/** False when one is running already. */
export function startQuotaRescan(handle: BtrfsHandle): boolean {
  try {
    QUOTA_RESCAN.call(handle.fd, RescanArguments.encode({}), `cannot rescan the quotas of ${handle.name}`);
    return true;
  } catch (error) {
    if (errnoOf(error) === "EINPROGRESS") return false;
    throw error;
  }
}

/** The logical address that a running rescan has reached. */
export function quotaRescanPosition(handle: BtrfsHandle): bigint | undefined {
  const argument = RescanArguments.encode({});
  QUOTA_RESCAN_STATUS.call(handle.fd, argument, `cannot query the quota rescan of ${handle.name}`);
  const { flags, progress } = RescanArguments.read(argument);
  return flags === 0n ? undefined : progress;
}

export function waitForQuotaRescan(handle: BtrfsHandle): void {
  QUOTA_RESCAN_WAIT.call(handle.fd, 0, `cannot wait for the quota rescan of ${handle.name}`);
}
