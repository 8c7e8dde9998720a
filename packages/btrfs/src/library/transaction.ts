import { BtrfsError, type JobOptions, parseCompression } from "@btrfs-toolbox/core";
import * as read from "./arguments.ts";
import type { Connection } from "./connection.ts";
import type { Change } from "./engine/changes.ts";
import type { Transaction } from "./types.ts";

const { flag, owner } = read;
const compress = (value: unknown, what: string) => parseCompression(read.text(value, what));
const path = (value: unknown): Buffer => read.path(value, "path");

function transactionOn(submit: (describe: () => Change) => Promise<void>): Transaction {
  return {
    put: (source, to, options) =>
      submit(() => ({
        kind: "put",
        source: read.path(source, "source"),
        path: path(to),
        ...read.fields({ owner, compress })(options, "options"),
      })),
    writeFile: (to, data, options) =>
      submit(() => ({
        kind: "writeFile",
        path: path(to),
        data: read.contents(data, "data"),
        ...read.fields({ mode: read.integer(0, 0o7777), owner, compress })(options, "options"),
      })),
    symlink: (target, to, options) =>
      submit(() => ({
        kind: "symlink",
        data: read.path(target, "target"),
        path: path(to),
        ...read.fields({ owner })(options, "options"),
      })),
    mkdir: (to, options) =>
      submit(() => ({ kind: "mkdir", path: path(to), ...read.fields({ recursive: flag, owner })(options, "options") })),
    remove: (at, options) =>
      submit(() => ({
        kind: "remove",
        path: path(at),
        ...read.fields({ recursive: flag, force: flag })(options, "options"),
      })),
    createSubvolume: (to) => submit(() => ({ kind: "createSubvolume", path: path(to) })),
    deleteSubvolume: (at) => submit(() => ({ kind: "deleteSubvolume", path: path(at) })),
    setDefaultSubvolume: (at) => submit(() => ({ kind: "setDefaultSubvolume", path: path(at) })),
    setLabel: (label) => submit(() => ({ kind: "setLabel", label: read.name(label, "label") })),
  };
}

export async function runTransaction<T>(
  connection: Connection,
  action: (transaction: Transaction) => T | Promise<T>,
  job: JobOptions,
): Promise<T> {
  let hasEnded = false;
  let failure: { readonly error: unknown } | undefined;
  let last: Promise<void> | undefined;

  async function send(describe: () => Change): Promise<void> {
    if (failure) throw failure.error;
    await connection.thread.call("change", describe(), job);
  }

  function submit(describe: () => Change): Promise<void> {
    if (hasEnded) return Promise.reject(new BtrfsError("closed", "the transaction has ended"));
    const sent = send(describe);
    // A change may have stopped half way, so its failure is the transaction's, whether or not the caller waits for it.
    const settled = sent.catch((error: unknown) => {
      failure ??= { error };
    });
    last = last ? last.then(() => settled) : settled;
    return sent;
  }

  await connection.thread.call("begin", job);
  try {
    const result = await action(transactionOn(submit));
    hasEnded = true;
    await last;
    if (failure) throw failure.error;
    await connection.thread.call("commit", job);
    return result;
  } catch (error) {
    hasEnded = true;
    // Closing has rolled it back already.
    if (!connection.isClosed) await connection.thread.call("abort");
    throw error;
  }
}
