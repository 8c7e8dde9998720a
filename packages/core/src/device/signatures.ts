// Recognises what a device holds, to refuse overwriting it or to say why it is not btrfs.
import { isUnreadable } from "../errors.ts";
import { alignDown, KiB, MiB } from "../numbers.ts";
import { type Device, readBytes } from "./device.ts";
import { readPartitionTable } from "./partitions.ts";
import { superblockPosition } from "./superblock-log.ts";

export interface Signature {
  readonly kind: "filesystem" | "volume" | "partition-table" | "container";
  /** blkid's name for it, where blkid has one. */
  readonly type: string;
  /** With its article: "an XFS filesystem". */
  readonly description: string;
  /** Where the magic bytes are; zeroing them makes it unrecognisable. */
  readonly position: number;
  readonly length: number;
}

type Probe = [Signature["kind"], type: string, description: string, magic: string, ...positions: number[]];

/** A log that is out of order still starts with a superblock. */
function btrfsPosition(device: Device): number {
  try {
    return superblockPosition(device, 0) ?? device.size;
  } catch (error) {
    if (!isUnreadable(error)) throw error;
    return 0;
  }
}

function probes(device: Device): Probe[] {
  const { size } = device;
  const mdPositions = [0, 4 * KiB, alignDown(size, 64 * KiB) - 64 * KiB, alignDown(size - 8 * KiB, 4 * KiB)];
  const swapPositions = [4, 8, 16, 32, 64].map((page) => page * KiB - 10);
  const zfsLabels = [0, 256 * KiB, alignDown(size, 256 * KiB) - 512 * KiB, alignDown(size, 256 * KiB) - 256 * KiB];
  const luksSecondHeaders = [16, 32, 64, 128, 256, 512, 1024, 2048, 4096].map((offset) => offset * KiB);
  // A volume comes first: the filesystem inside it may show through.
  return [
    ["volume", "linux_raid_member", "a RAID member", "\xfc\x4e\x2b\xa9", ...mdPositions],
    ["volume", "LVM2_member", "an LVM physical volume", "LVM2 001", 24, 536, 1048, 1560],
    ["volume", "crypto_LUKS", "a LUKS encrypted volume", "LUKS\xba\xbe", 0],
    ["volume", "crypto_LUKS", "a LUKS encrypted volume", "SKUL\xba\xbe", ...luksSecondHeaders],
    ["volume", "BitLocker", "a BitLocker encrypted volume", "-FVE-FS-", 3],
    ["volume", "bcache", "a bcache device", "\xc6\x85\x73\xf6\x4e\x1a\x45\xca", 4 * KiB + 24],
    ["volume", "ceph_bluestore", "a Ceph BlueStore device", "bluestore block device", 0],
    [
      "volume",
      "zfs_member",
      "a ZFS pool member",
      "\x11\x7a\x0c\xb1\x7a\xda\x10\x02",
      ...zfsLabels.map((at) => at + 128 * KiB - 40),
    ],
    ["volume", "swap", "swap space", "SWAPSPACE2", ...swapPositions],
    ["volume", "swap", "swap space", "SWAP-SPACE", ...swapPositions],
    ["volume", "swsuspend", "a hibernation image", "S1SUSPEND", ...swapPositions],
    ["filesystem", "btrfs", "a btrfs filesystem", "_BHRfS_M", btrfsPosition(device) + 64],
    ["filesystem", "xfs", "an XFS filesystem", "XFSB", 0],
    ["filesystem", "ntfs", "an NTFS filesystem", "NTFS    ", 3],
    ["filesystem", "exfat", "an exFAT filesystem", "EXFAT   ", 3],
    ["filesystem", "vfat", "a FAT filesystem", "FAT32   ", 82],
    ["filesystem", "vfat", "a FAT filesystem", "FAT1", 54],
    ["filesystem", "reiserfs", "a reiserfs filesystem", "ReIsEr", 64 * KiB + 52, 8 * KiB + 52],
    ["filesystem", "bcachefs", "a bcachefs filesystem", "\xc6\x85\x73\xf6\x66\xce\x90\xa9", 4 * KiB + 24],
    ["filesystem", "f2fs", "an F2FS filesystem", "\x10\x20\xf5\xf2", KiB],
    ["filesystem", "erofs", "an EROFS filesystem", "\xe2\xe1\xf5\xe0", KiB],
    ["filesystem", "squashfs", "a SquashFS filesystem", "hsqs", 0],
    ["filesystem", "cramfs", "a cramfs filesystem", "\x45\x3d\xcd\x28", 0],
    ["filesystem", "jfs", "a JFS filesystem", "JFS1", 32 * KiB],
    ["filesystem", "ocfs2", "an OCFS2 filesystem", "OCFSV2", KiB, 2 * KiB, 4 * KiB, 8 * KiB],
    ["filesystem", "gfs2", "a GFS2 filesystem", "\x01\x16\x19\x70", 64 * KiB],
    ["filesystem", "nilfs2", "a NILFS2 filesystem", "\x02\x00\x00\x00\x00\x00\x34\x34", KiB],
    ["filesystem", "hfsplus", "an HFS+ filesystem", "H+\x00\x04", KiB],
    ["filesystem", "apfs", "an APFS filesystem", "NXSB", 32],
    ["filesystem", "iso9660", "an ISO 9660 filesystem", "CD001", 32 * KiB + 1],
    ["filesystem", "udf", "a UDF filesystem", "BEA01", 32 * KiB + 1],
    ["container", "qcow2", "a qcow2 image", "QFI\xfb", 0],
    ["container", "vmdk", "a VMDK image", "KDMV", 0],
    ["container", "vhdx", "a VHDX image", "vhdxfile", 0],
    ["container", "vdi", "a VDI image", "\x7f\x10\xda\xbe", 64],
    [
      "container",
      "btrfs-image",
      "a metadata dump, which 'btrfs-image -r' restores",
      "\x8b\x66\x95\x72\xe2\x25\x5c\xbd",
      0,
    ],
    ["container", "btrfs-image", "a dump, which 'btrfs-image -r' restores", "_DUmP_v1", 0],
    ["container", "xz", "an xz file", "\xfd7zXZ\x00", 0],
    ["container", "zstd", "a zstd file", "\x28\xb5\x2f\xfd", 0],
    ["container", "gzip", "a gzip file", "\x1f\x8b\x08", 0],
    ["container", "bzip2", "a bzip2 file", "1AY&SY", 4],
    ["container", "zip", "a zip archive", "PK\x03\x04", 0],
    ["container", "tar", "a tar archive", "ustar", 257],
    ["container", "btrfs-stream", "a btrfs send stream", "btrfs-stream\x00", 0],
    ["container", "btrfs-image", "a btrfs-image dump", "\x8b\x66\x05\xe2\x5d\xc2\x5c\xbd", 0],
  ];
}

function holds(device: Device, position: number, magic: string): boolean {
  if (position < 0 || position + magic.length > device.size) return false;
  return readBytes(device, position, magic.length).toString("latin1") === magic;
}

function extSignatures(device: Device): Signature[] {
  const position = KiB + 56;
  if (device.size < 2 * KiB || !holds(device, position, "\x53\xef")) return [];
  const superblock = readBytes(device, KiB, KiB);
  // Two bytes match by chance, so the block size must make sense too.
  if (KiB * 2 ** superblock.readUInt32LE(24) > MiB) return [];
  const hasJournal = (superblock.readUInt32LE(92) & 0x4) !== 0;
  const isBeyondExt3 = (superblock.readUInt32LE(96) & ~0x16) !== 0 || (superblock.readUInt32LE(100) & ~0x7) !== 0;
  const type = isBeyondExt3 ? "ext4" : hasJournal ? "ext3" : "ext2";
  return [{ kind: "filesystem", type, description: `an ${type} filesystem`, position, length: 2 }];
}

function tableSignatures(device: Device): Signature[] {
  const kind = "partition-table";
  const gpt = { kind, type: "gpt", description: "a GPT partition table" } as const;
  const headers = [512, 4096, device.size - 512, device.size - 4096].filter((at) => holds(device, at, "EFI PART"));
  const signatures: Signature[] = headers.map((position) => ({ ...gpt, position, length: 8 }));
  if (readPartitionTable(device)) {
    signatures.push({ kind, type: "dos", description: "an MBR partition table", position: 510, length: 2 });
  }
  return signatures;
}

/** Everything recognised on a device, the most telling first. */
export function findSignatures(device: Device): Signature[] {
  const matched = probes(device).flatMap(([kind, type, description, magic, ...positions]) =>
    positions
      .filter((position) => holds(device, position, magic))
      .map((position) => ({ kind, type, description, position, length: magic.length })),
  );
  return [...matched, ...extSignatures(device), ...tableSignatures(device)];
}
