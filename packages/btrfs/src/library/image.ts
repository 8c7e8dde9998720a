import { Readable } from "node:stream";
import { types } from "node:util";
import { MiB } from "@btrfs-toolbox/core";
import * as read from "./arguments.ts";
import { Connection } from "./connection.ts";
import { lendAll, storageList } from "./storage.ts";
import { byteStream, drawingFrom, producing } from "./streams.ts";
import { EngineThread } from "./thread.ts";
import { runTransaction } from "./transaction.ts";
import type { Image, OpenOptions, Storage } from "./types.ts";

const { flag, JOB } = read;
const path = (value: unknown): Buffer => read.path(value, "path");
const jobOptions = read.fields(JOB);
const sendOptions = read.fields({
  ...JOB,
  parent: read.path,
  cloneSources: read.listOf(read.path),
  protocol: read.oneOf(1, 2),
  compressedData: flag,
});

async function* inPieces(bytes: Uint8Array): AsyncIterable<Uint8Array> {
  for (let at = 0; at < bytes.length; at += MiB) yield bytes.subarray(at, at + MiB);
}

function imageOn(connection: Connection): Image {
  /** Reading sees an open transaction's changes. */
  const reader = (): EngineThread => connection.free("transaction");

  async function* pieces(file: Buffer, start: number, end: number): AsyncIterable<Buffer> {
    let version: number | undefined;
    for (let at = start, more = true; more; at += MiB) {
      const piece = await reader().call("readPiece", file, at, Math.min(end, at + MiB), version);
      version = piece.version;
      more = piece.bytes.length === MiB && at + MiB < end;
      if (piece.bytes.length > 0) yield piece.bytes;
    }
  }

  return {
    info: async () => await reader().call("info"),
    stat: async (file, options) =>
      await reader().call("stat", path(file), read.fields({ follow: flag })(options, "options")),
    xattrs: async (file) => new Map(await reader().call("xattrs", path(file))),
    readFile: async (file) => await reader().call("readFile", path(file)),
    subvolumes: async () => await reader().call("subvolumes"),

    async list(directory, options) {
      const chosen = read.fields({ ...JOB, recursive: flag })(options, "options");
      return await connection.stoppable(chosen.signal, (signal) =>
        reader().call("list", path(directory), { ...chosen, signal }),
      );
    },

    createReadStream(file, options) {
      const { start = 0, end = Infinity } = read.fields({ start: read.size, end: read.size })(options, "options");
      if (start > end) throw read.invalid("options.start must not be past options.end");
      return Readable.from(pieces(path(file), start, end + 1), { objectMode: false });
    },

    async get(source, destination, options) {
      const job = jobOptions(options, "options");
      await connection.stoppable(job.signal, (signal) =>
        reader().call("get", path(source), read.path(destination, "destination"), { ...job, signal }),
      );
    },

    async check(options) {
      const chosen = read.fields({ ...JOB, checkData: flag })(options, "options");
      return await connection.stoppable(chosen.signal, (signal) =>
        connection.free().call("check", { ...chosen, signal }),
      );
    },

    send(subvolume, options) {
      const [source, chosen] = [read.path(subvolume, "subvolume"), sendOptions(options, "options")];
      return producing((push, stop) => {
        const send = (signal: AbortSignal): Promise<void> =>
          connection.alone("send", signal, () => connection.thread.call("send", source, push, { ...chosen, signal }));
        return connection.stoppable(chosen.signal, send, stop);
      });
    },

    async receive(directory, stream, options) {
      const source = types.isUint8Array(stream) ? inPieces(stream) : byteStream(stream, "stream");
      const [into, job] = [read.path(directory, "directory"), jobOptions(options, "options")];
      return await connection.stoppable(job.signal, (signal) =>
        drawingFrom(source, signal, (next) =>
          connection.alone("receive", signal, () => connection.thread.call("receive", into, next, { ...job, signal })),
        ),
      );
    },

    async snapshot(source, destination, options) {
      const [from, to] = [read.path(source, "source"), read.path(destination, "destination")];
      return await connection.free().call("snapshot", from, to, read.fields({ readOnly: flag })(options, "options"));
    },

    async transaction(action, options) {
      read.callback(action, "action");
      const job = jobOptions(options, "options");
      return await connection.stoppable(job.signal, (signal) =>
        connection.alone("transaction", signal, () => runTransaction(connection, action, { ...job, signal })),
      );
    },

    close: () => connection.close(),
    [Symbol.asyncDispose]: () => connection.close(),
  };
}

/** Opens an unmounted filesystem. Give every member of an array; block devices find the others by themselves. */
export async function open(devices: Storage | readonly Storage[], options?: OpenOptions): Promise<Image> {
  const chosen = read.fields({ ...read.PLACEMENT, writable: flag, onWarning: JOB.onWarning })(options, "options");
  const loan = lendAll(storageList(devices, "devices"), chosen.writable === true);
  const connection = new Connection(EngineThread.take(), loan);
  try {
    await connection.thread.call("open", loan.storage, chosen);
  } catch (error) {
    await connection.close();
    throw error;
  }
  return imageOn(connection);
}
