// What the caller's thread can ask of an open image.
import { checkFilesystem } from "@btrfs-toolbox/check";
import {
  BtrfsError,
  checkpoint,
  formatSize,
  isDirectory,
  type JobOptions,
  resolvePath,
  resolvePlace,
  SystemError,
  showName,
  snapshotSubvolume,
  transact,
} from "@btrfs-toolbox/core";
import { baseName, describeFile, filePieces, getFiles, listFiles, openPath, reading } from "@btrfs-toolbox/files";
import type { ImageOptions } from "@btrfs-toolbox/host";
import { type ByteSource, receiveIntoImage, type SendOptions, sendFromImage } from "@btrfs-toolbox/stream";
import type { Callback } from "../messages.ts";
import { nameText } from "../names.ts";
import type { CheckResult, FileInfo, SubvolumeInfo } from "../types.ts";
import { answered, type NextPiece, startJob } from "./caller.ts";
import { type Change, subvolumeAt } from "./changes.ts";
import { fileInfo, filesystemInfo, fromTop, subvolumeInfos } from "./describe.ts";
import type { Storage } from "./lent-device.ts";
import { Session } from "./session.ts";

/** As for `readFile` of `node:fs`. */
const MAX_WHOLE_FILE = 2 ** 31 - 1;

let current: Session | undefined;
const session = (): Session => current as Session;

function readRange(path: Buffer, start: number, end: number): Buffer {
  const { filesystem } = session();
  const size = Number(openPath(filesystem, path).attributes.size);
  const length = Math.max(0, Math.min(end, size) - start);
  if (length > MAX_WHOLE_FILE) {
    throw new BtrfsError("invalid-argument", `'${showName(path)}' has ${formatSize(size)}; use createReadStream`);
  }
  const bytes = Buffer.allocUnsafe(length);
  let filled = 0;
  for (const piece of filePieces(filesystem, path, BigInt(start), BigInt(start + length)))
    filled += piece.copy(bytes, filled);
  return bytes;
}

function sourceFrom(next: NextPiece): ByteSource {
  let rest: Uint8Array | undefined = new Uint8Array(0);
  return (into) => {
    if (rest?.length === 0) rest = answered(next());
    if (!rest) return 0;
    const count = Math.min(into.length, rest.length);
    into.set(rest.subarray(0, count));
    rest = rest.subarray(count);
    return count;
  };
}

export const imageOperations = {
  async open(storage: Storage[], options: ImageOptions): Promise<void> {
    current = await Session.open(storage, options);
  },

  close(): void {
    const closing = current;
    current = undefined;
    closing?.close();
  },

  info: () => filesystemInfo(session().filesystem),
  subvolumes: () => subvolumeInfos(session().filesystem),

  stat(path: Buffer, options: { follow?: boolean }): FileInfo {
    const file = openPath(session().filesystem, path, options);
    return fileInfo(reading(path, () => describeFile(path, baseName(path) ?? path, file)));
  },

  list(path: Buffer, options: JobOptions & { recursive?: boolean }): FileInfo[] {
    const { filesystem } = session();
    const job = startJob(options);
    if (!reading(path, () => isDirectory(filesystem, resolvePath(filesystem, path))))
      throw new SystemError("ENOTDIR", `cannot list '${showName(path)}'`);
    const all: FileInfo[] = [];
    for (const { files } of listFiles(filesystem, path, { recursive: options.recursive, follow: true })) {
      for (const file of files) all.push(fileInfo(file));
      checkpoint(job, { phase: "listing files", unit: "items", done: all.length });
    }
    return all;
  },

  xattrs(path: Buffer): [string, Buffer][] {
    const file = openPath(session().filesystem, path, { follow: false });
    return reading(path, () => file.xattrs()).map(({ name, value }) => [nameText(name), value]);
  },

  readFile: (path: Buffer): Buffer => readRange(path, 0, Infinity),

  /** `version` is what the piece before came with. */
  readPiece(path: Buffer, start: number, end: number, version = session().version) {
    if (version === session().version) return { bytes: readRange(path, start, end), version };
    throw new BtrfsError("busy", `the image was changed while '${showName(path)}' was being read`);
  },

  get: (path: Buffer, destination: Buffer, job: JobOptions): void =>
    getFiles(session().filesystem, path, destination, startJob(job)),

  async check(options: JobOptions & { checkData?: boolean }): Promise<CheckResult> {
    const job = startJob(options);
    const { findings, findingCount } = await checkFilesystem(await session().reopen(), job);
    return {
      findingCount,
      findings: findings.map(({ kind, message, path }) => ({ kind, message, ...(path && { path: fromTop(path) }) })),
    };
  },

  send: (subvolume: Buffer, sink: Callback<[Buffer], void>, options: SendOptions): void =>
    sendFromImage(session().filesystem, [subvolume], sink, startJob(options)),

  receive(directory: Buffer, next: NextPiece, job: JobOptions): SubvolumeInfo[] {
    const filesystem = session().changing();
    const ids = receiveIntoImage(filesystem, directory, sourceFrom(next), startJob(job)).map(({ name }) =>
      subvolumeAt(filesystem, Buffer.concat([directory, Buffer.from("/"), name])),
    );
    return subvolumeInfos(filesystem).filter(({ id }) => ids.includes(id));
  },

  async snapshot(source: Buffer, destination: Buffer, options: { readOnly?: boolean }): Promise<SubvolumeInfo> {
    const filesystem = session().changing();
    const made = await transact(filesystem, (transaction) =>
      snapshotSubvolume(transaction, subvolumeAt(filesystem, source), resolvePlace(filesystem, destination), options),
    );
    return subvolumeInfos(filesystem).find(({ id }) => id === made) as SubvolumeInfo;
  },

  begin: (job: JobOptions): void => session().begin(job),
  change: (change: Change, job: JobOptions): void => session().change(change, job),
  commit: (job: JobOptions): void => session().commit(job),
  abort: (): void => session().abort(),
};
