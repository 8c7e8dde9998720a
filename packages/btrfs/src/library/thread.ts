// The engine's I/O is synchronous, so it runs on a thread of its own. The caller's event loop stays free, which is
// what lets a signal arrive, and a device or a stream be asynchronous.
import { MessageChannel, SHARE_ENV, Worker } from "node:worker_threads";
import { BtrfsError } from "@btrfs-toolbox/core";
import type { Operations } from "./engine/operations.ts";
import { type Callback, failureOf, type Link, type Outcome, post, type Question, unpack } from "./messages.ts";

/** It is an entry of the bundle. */
const WORKER = new URL("library-worker.js", import.meta.url);

interface Call {
  resolve(value: unknown): void;
  reject(error: unknown): void;
  readonly signals: AbortSignal[];
  /** Undoes what `refer` did for it. */
  readonly cleanups: (() => void)[];
  /** What one of the caller's functions threw last. */
  thrown?: { readonly error: unknown };
}

/** Starting a thread costs more than most calls, so one is kept. */
let spare: EngineThread | undefined;

/** Calls run one at a time, in the order in which they were made. */
export class EngineThread {
  private readonly worker: Worker;
  private readonly channel = new MessageChannel();
  private readonly answered = new Int32Array(new SharedArrayBuffer(4));
  private readonly calls: Call[] = [];
  private readonly callbacks = new Map<number, Callback<unknown[], unknown>>();
  private lastCallback = 0;
  private isAsking = false;
  private death?: BtrfsError;

  static take(): EngineThread {
    const thread = spare && !spare.death ? spare : new EngineThread();
    spare = undefined;
    return thread;
  }

  private constructor() {
    const workerData: Link = { answers: this.channel.port2, answered: this.answered };
    this.worker = new Worker(WORKER, {
      workerData,
      transferList: [workerData.answers],
      env: SHARE_ENV,
      // The program's own flags, such as --input-type, may not suit a thread.
      execArgv: [],
      // Node would warn of each descriptor that a system call opened behind its back.
      trackUnmanagedFds: false,
    });
    this.worker.on("message", (message: Question | Outcome) => {
      if ("callback" in message) void this.answer(unpack(message));
      else this.settle(unpack(message));
    });
    this.worker.on("error", (cause: Error) => {
      this.death = new BtrfsError("internal", `the thread of btrfs-toolbox failed: ${cause.message}`, { cause });
      for (const call of this.calls.splice(0)) call.reject(this.death);
    });
    this.keepAlive();
  }

  call<Name extends keyof Operations>(
    operation: Name,
    ...args: Parameters<Operations[Name]>
  ): Promise<Awaited<ReturnType<Operations[Name]>>> {
    return new Promise((resolve, reject) => {
      if (this.death) throw this.death;
      const call: Call = { resolve, reject, signals: [], cleanups: [] };
      post(this.worker, { operation, args }, (live) => {
        if (typeof live !== "function") return { $signal: this.share(live, call) };
        const id = ++this.lastCallback;
        this.callbacks.set(id, live);
        // An image goes on using the devices that it was opened with.
        if (operation !== "open") call.cleanups.push(() => this.callbacks.delete(id));
        return { $callback: id };
      });
      this.calls.push(call);
      this.keepAlive();
    });
  }

  /** Once no call is under way, and no image is open on it. */
  release(): void {
    this.callbacks.clear();
    if (spare) void this.worker.terminate();
    else spare = this;
  }

  private share(signal: AbortSignal, call: Call): Int32Array {
    const flag = new Int32Array(new SharedArrayBuffer(4));
    const raise = (): void => void Atomics.store(flag, 0, 1);
    if (signal.aborted) raise();
    signal.addEventListener("abort", raise);
    call.signals.push(signal);
    call.cleanups.push(() => signal.removeEventListener("abort", raise));
    return flag;
  }

  /** Only work holds the process open, so an image or a stream that was forgotten does not. */
  private keepAlive(): void {
    if (this.calls.length > 0 && !this.isAsking) this.worker.ref();
    else this.worker.unref();
  }

  private async answer({ callback, args }: Question): Promise<void> {
    this.isAsking = true;
    this.keepAlive();
    let outcome: Outcome;
    try {
      outcome = { value: await this.callbacks.get(callback)?.(...args) };
    } catch (error) {
      if (this.calls[0]) this.calls[0].thrown = { error };
      outcome = { failure: error instanceof BtrfsError ? failureOf(error) : { code: "aborted", message: "stopped" } };
    }
    this.isAsking = false;
    this.keepAlive();
    post(this.channel.port1, outcome);
    Atomics.store(this.answered, 0, 1);
    Atomics.notify(this.answered, 0);
  }

  private settle(outcome: Outcome): void {
    const { resolve, reject, signals, cleanups, thrown } = this.calls.shift() as Call;
    for (const cleanup of cleanups) cleanup();
    this.keepAlive();
    if ("value" in outcome) resolve(outcome.value);
    else if (thrown && !(thrown.error instanceof BtrfsError)) reject(thrown.error);
    else {
      const { code, message, cause: fault } = outcome.failure;
      const reason: unknown = code === "aborted" ? signals.find(({ aborted }) => aborted)?.reason : undefined;
      const cause = fault ?? reason ?? (thrown?.error as BtrfsError | undefined)?.cause;
      reject(new BtrfsError(code, message, cause === undefined ? undefined : { cause }));
    }
  }
}
