// A superblock as text or as JSON, whatever its bytes are.
import {
  CHECKSUM_FIELD_SIZE,
  CHECKSUM_KINDS,
  ChunkHeader,
  CompatRo,
  chunkItemSize,
  DevItem,
  hasFlag,
  Incompat,
  ItemType,
  Key,
  loadChecksum,
  MAGIC,
  RootBackup,
  Superblock,
  SuperFlag,
  SYSTEM_CHUNK_ARRAY_SIZE,
  u64,
  untilZero,
  uuid,
} from "@btrfs-toolbox/core";
import { showChunk } from "./device-items.ts";
import { count, type Format, flags, hex, read64, type Subject, shown, subjectOf } from "./formats.ts";
import type { Printer } from "./printer.ts";
import { collect, type Fields, listed, printing, type Show, type View, view } from "./view.ts";

const { get, offsetOf } = Superblock;
const BACKUP_COUNT = 4;

const dotted = (bytes: Buffer): string => bytes.toString("latin1").replace(/[^ -~]/g, ".");

/** A value, and whether it is what it should be. */
function judged(read: (bytes: Buffer, at: number) => { value: string; matches: boolean }): Format {
  return shown(
    ({ bytes }, at) => read(bytes, at),
    ({ value, matches }) => `${value} [${matches ? "match" : "DON'T MATCH"}]`,
  );
}

function flagLines(table: Readonly<Record<string, bigint>>): Format {
  return flags(table, (names, value, unknown) => {
    const all = unknown === 0n ? names : [...names, `unknown flag: 0x${hex(unknown)}`];
    return `0x${hex(value)}${all.length > 0 ? `\n\t\t\t( ${all.join(" |\n\t\t\t  ")} )` : ""}`;
  });
}

const MAIN_LINES = [
  "csum_type\t\t{checksumType}",
  "csum_size\t\t{checksumSize}",
  "csum\t\t\t{checksum}",
  "bytenr\t\t\t{bytenr}",
  "flags\t\t\t{flags}",
  "magic\t\t\t{magic}",
  "fsid\t\t\t{fsid}",
  "metadata_uuid\t\t{metadataUuid}",
  "label\t\t\t{label}",
  "generation\t\t{generation}",
  "root\t\t\t{root}",
  "sys_array_size\t\t{systemChunkArraySize}",
  "chunk_root_generation\t{chunkRootGeneration}",
  "root_level\t\t{rootLevel}",
  "chunk_root\t\t{chunkRoot}",
  "chunk_root_level\t{chunkRootLevel}",
  "log_root\t\t{logRoot}",
  "log_root_transid (deprecated)\t{logRootTransid}",
  "log_root_level\t\t{logRootLevel}",
  "total_bytes\t\t{totalBytes}",
  "bytes_used\t\t{bytesUsed}",
  "sectorsize\t\t{sectorSize}",
  "nodesize\t\t{nodeSize}",
  "leafsize (deprecated)\t{leafSize}",
  "stripesize\t\t{stripeSize}",
  "root_dir\t\t{rootDirObjectid}",
  "num_devices\t\t{numDevices}",
  "compat_flags\t\t0x{compatFlags}",
  "compat_ro_flags\t\t{compatRoFlags}",
  "incompat_flags\t\t{incompatFlags}",
  "cache_generation\t{cacheGeneration}",
  "uuid_tree_generation\t{uuidTreeGeneration}",
];

async function mainView(bytes: Buffer): Promise<View> {
  const type = get.checksumType(bytes);
  const kind = CHECKSUM_KINDS[type];
  const size = kind?.size ?? CHECKSUM_FIELD_SIZE;
  const value = `0x${bytes.toString("hex", 0, size)}`;
  const matches = kind !== undefined && (await loadChecksum(type)).isSealed(bytes);
  const { WRITTEN, RELOC, CHANGING_FSID, CHANGING_FSID_V2 } = SuperFlag;
  return view(Superblock, MAIN_LINES, {
    checksumType: shown(
      () => type,
      () => `${type} (${kind?.name ?? "INVALID"})`,
    ),
    checksumSize: shown(() => size),
    checksum: kind
      ? judged(() => ({ value, matches }))
      : shown(
          () => ({ value, matches }),
          () => `${value} [UNKNOWN CSUM TYPE OR SIZE]`,
        ),
    flags: flagLines(Object.assign({ WRITTEN, RELOC, CHANGING_FSID, CHANGING_FSID_V2 }, SuperFlag)),
    magic: judged((_, at) => ({
      value: dotted(bytes.subarray(at, at + u64.size)),
      matches: get.magic(bytes) === MAGIC,
    })),
    label: shown(() => untilZero(get.label(bytes)), dotted),
    compatFlags: shown(read64, hex),
    compatRoFlags: flagLines(CompatRo),
    incompatFlags: flagLines(Incompat),
  });
}

const device = view(
  DevItem,
  [
    "uuid\t\t{uuid}",
    "fsid\t\t{fsid}",
    "type\t\t{type}",
    "total_bytes\t{totalBytes}",
    "bytes_used\t{bytesUsed}",
    "io_align\t{ioAlign}",
    "io_width\t{ioWidth}",
    "sector_size\t{sectorSize}",
    "devid\t\t{devid}",
    "dev_group\t{devGroup}",
    "seek_speed\t{seekSpeed}",
    "bandwidth\t{bandwidth}",
    "generation\t{generation}",
  ].map((line) => `dev_item.${line}`),
  {
    fsid: judged((bytes, at) => {
      const expected = hasFlag(get.incompatFlags(bytes), Incompat.METADATA_UUID) ? get.metadataUuid : get.fsid;
      return { value: uuid.read(bytes, at), matches: uuid.read(bytes, at) === expected(bytes) };
    }),
  },
);

const backupSlot = count((_, at) => (at - offsetOf.backups) / RootBackup.size);
const rootLine = (title: string, field: string): string =>
  `\t\t${title}\t{${field}}\tgen: {${field}Generation}\tlevel: {${field}Level}`;

const backup = view(
  RootBackup,
  [
    "\tbackup {slot}:",
    rootLine("backup_tree_root:", "treeRoot"),
    rootLine("backup_chunk_root:", "chunkRoot"),
    rootLine("backup_extent_root:", "extentRoot"),
    rootLine("backup_fs_root:\t", "fsRoot"),
    rootLine("backup_dev_root:", "devRoot"),
    rootLine("csum_root:", "csumRoot"),
    "\t\tbackup_total_bytes:\t{totalBytes}",
    "\t\tbackup_bytes_used:\t{bytesUsed}",
    "\t\tbackup_num_devices:\t{numDevices}",
    "",
  ],
  { slot: backupSlot },
);

const briefLine = (title: string, field: string): string =>
  `\t\t${title} root gen {${field}Generation} block {${field}}`;

/** As `dump-tree --backups` has it. */
export const BRIEF_BACKUP = view(
  RootBackup,
  [
    "btrfs root backup slot {slot}",
    briefLine("tree", "treeRoot").slice(1),
    briefLine("extent", "extentRoot"),
    briefLine("chunk", "chunkRoot"),
    briefLine("device", "devRoot"),
    briefLine("csum", "csumRoot"),
    briefLine("fs", "fsRoot"),
    "\t\t{bytesUsed} used {totalBytes} total {numDevices} devices",
  ],
  { slot: backupSlot },
);

export const BACKUP_OFFSETS = Array.from(
  { length: BACKUP_COUNT },
  (_, slot) => offsetOf.backups + slot * RootBackup.size,
);

function showUsedBackups(bytes: Buffer, show: Show): void {
  for (const at of BACKUP_OFFSETS) {
    const isUsed = u64.read(bytes, at) !== 0n && RootBackup.get.treeRootGeneration(bytes, at) !== 0n;
    if (isUsed) show(listed("backups", backup), at);
  }
}

export interface SuperblockOptions {
  /** With the system chunks and the backup roots. */
  readonly full: boolean;
  onWarning(message: string): void;
}

/** Points `subject` at each system chunk in turn, and gives the view of its key. */
function* systemChunks(subject: Subject, { onWarning }: SuperblockOptions): Generator<(show: Show) => void, void> {
  const { bytes } = subject;
  const size = get.systemChunkArraySize(bytes);
  if (size > SYSTEM_CHUNK_ARRAY_SIZE) onWarning(`the system chunk array claims ${size} bytes, and has room for 2048`);
  const end = offsetOf.systemChunkArray + Math.min(size, SYSTEM_CHUNK_ARRAY_SIZE);
  for (let at = offsetOf.systemChunkArray, index = 0; at < end; at = subject.end, index++) {
    subject.keyAt = at;
    subject.start = at + Key.size;
    subject.end = subject.start + chunkItemSize(ChunkHeader.get.stripeCount(bytes, subject.start));
    if (subject.end > end || Key.get.type(bytes, at) !== ItemType.CHUNK_ITEM) {
      onWarning(`the system chunk array holds no whole chunk at its byte ${at - offsetOf.systemChunkArray}`);
      return;
    }
    yield (show) => {
      show(view({ size: Key.size, offsetOf: { key: 0 } }, [`\titem ${index} key {key}`]), subject.keyAt);
      showChunk(subject, show);
    };
  }
}

export const superblockSubject = (bytes: Buffer): Subject => subjectOf(bytes, { sectorSize: 0, checksumSize: 0 });

export async function printSuperblock(out: Printer, bytes: Buffer, options: SuperblockOptions): Promise<void> {
  const subject = superblockSubject(bytes);
  const show = printing(out, subject);
  show(await mainView(bytes), 0);
  show(device, offsetOf.devItem);
  if (!options.full) return;
  out.text(`sys_chunk_array[${SYSTEM_CHUNK_ARRAY_SIZE}]:\n`);
  for (const describe of systemChunks(subject, options)) describe(show);
  out.text(`backup_roots[${BACKUP_COUNT}]:\n`);
  showUsedBackups(bytes, show);
}

export async function superblockFields(bytes: Buffer, options: SuperblockOptions): Promise<Fields> {
  const subject = superblockSubject(bytes);
  const main = await mainView(bytes);
  const fields = {
    ...collect(subject, (show) => show(main, 0)),
    devItem: collect(subject, (show) => show(device, offsetOf.devItem)),
  };
  if (!options.full) return fields;
  return {
    ...fields,
    systemChunks: Array.from(systemChunks(subject, options), (describe) => collect(subject, describe)),
    backups: collect(subject, (show) => showUsedBackups(bytes, show)).backups ?? [],
  };
}
