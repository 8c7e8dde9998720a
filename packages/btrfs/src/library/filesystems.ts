// The jobs that need no open image.
import * as read from "./arguments.ts";
import { type Loan, lendAll, storage, storageList } from "./storage.ts";
import { byteStream, drawingFrom } from "./streams.ts";
import { EngineThread } from "./thread.ts";
import type { ConvertOptions, JobOptions, MakeOptions, Placement, Storage } from "./types.ts";

type ReadersOf<Options> = Record<keyof Options, read.Reader<unknown>>;

const FORMAT = {
  ...read.JOB,
  label: read.name,
  uuid: read.text,
  checksum: read.text,
  nodeSize: read.size,
  features: read.listOf(read.text),
  dryRun: read.flag,
};

/** The engine knows the names, and says which is wrong. */
const profile = read.text as read.Reader<NonNullable<MakeOptions["data"]>>;

const makeOptions = read.fields({
  ...FORMAT,
  data: profile,
  metadata: profile,
  sectorSize: read.size,
  byteCount: read.size,
  force: read.flag,
  rootdir: read.path,
  tar: (value, what) => (read.isText(value) ? read.path(value, what) : byteStream(value, what)),
  compress: read.text,
  subvolumes: read.listOf(read.fields({ path: read.path, readOnly: read.flag, isDefault: read.flag }, "path")),
  inodeFlags: read.listOf(
    read.fields({ path: read.path, flags: read.listOf(read.oneOf("nodatacow", "nodatasum")) }, "path", "flags"),
  ),
  owner: read.owner,
  dedupe: read.flag,
  shrink: read.flag,
  slack: read.size,
  sourceDateEpoch: (value, what) => BigInt(read.size(value, what)),
} satisfies ReadersOf<MakeOptions>);

const convertOptions = read.fields({
  ...FORMAT,
  ...read.PLACEMENT,
  copyLabel: read.flag,
  dataChecksums: read.flag,
  xattrs: read.flag,
  inlineData: read.flag,
} satisfies ReadersOf<ConvertOptions>);

async function onThread<T>(loan: Loan, job: (thread: EngineThread, lent: Loan["storage"]) => Promise<T>): Promise<T> {
  const thread = EngineThread.take();
  try {
    return await job(thread, loan.storage);
  } finally {
    thread.release();
    loan.end();
  }
}

/** As `mkfs.btrfs`. Given files to copy, it creates an image file that does not exist. The size is of all devices. */
export async function makeFilesystem(
  devices: Storage | readonly Storage[],
  options?: MakeOptions,
): Promise<{ uuid: string; size: number }> {
  const all = storageList(devices, "devices");
  const { tar, ...rest } = makeOptions(options, "options");
  const make = (archive?: Buffer | (() => Promise<Uint8Array | undefined>)) =>
    onThread(lendAll(all, true), (thread, lent) => thread.call("makeFilesystem", lent, archive, rest));
  return await (tar === undefined || Buffer.isBuffer(tar) ? make(tar) : drawingFrom(tar, rest.signal, make));
}

/** As `btrfs-convert`: turns ext2, ext3, ext4 or reiserfs into btrfs in place. */
export async function convert(device: Storage, options?: ConvertOptions): Promise<{ uuid: string }> {
  const chosen = convertOptions(options, "options");
  const loan = lendAll([storage(device, "device")], !chosen.dryRun);
  return await onThread(loan, (thread, lent) => thread.call("convert", lent, chosen));
}

/** Brings back the filesystem that was converted, as it was then. Once it has begun to write, it finishes. */
export async function rollBack(
  device: Storage,
  options?: Placement & JobOptions & { readonly dryRun?: boolean },
): Promise<void> {
  const chosen = read.fields({ ...read.JOB, ...read.PLACEMENT, dryRun: read.flag })(options, "options");
  const loan = lendAll([storage(device, "device")], !chosen.dryRun);
  await onThread(loan, (thread, lent) => thread.call("rollBack", lent, chosen));
}
