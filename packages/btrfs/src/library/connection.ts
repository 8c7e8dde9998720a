// One open image's use of its thread: what may run beside what, and closing.
import { BtrfsError } from "@btrfs-toolbox/core";
import type { Loan } from "./storage.ts";
import { whenAborted } from "./streams.ts";
import type { EngineThread } from "./thread.ts";

type Activity = "transaction" | "send" | "receive";

export class Connection {
  private readonly jobs = new Set<AbortController>();
  private activity?: { readonly name: Activity; readonly signal: AbortSignal };
  private closing?: Promise<void>;

  constructor(
    private readonly engine: EngineThread,
    private readonly loan: Loan,
  ) {}

  get isClosed(): boolean {
    return this.closing !== undefined;
  }

  get thread(): EngineThread {
    if (this.closing) throw new BtrfsError("closed", "the image is closed");
    return this.engine;
  }

  /**
   * For a call that must not wait for a send or a receive, nor see a transaction unless it is `alongside`. These wait
   * for the caller's code, which may be what is making this call. A stream that was stopped is about to end by itself.
   */
  free(alongside?: "transaction"): EngineThread {
    const { thread, activity } = this;
    if (!activity || activity.name === alongside) return thread;
    if (activity.name !== "transaction" && activity.signal.aborted) return thread;
    throw new BtrfsError("busy", `the image is busy with a ${activity.name}`);
  }

  /** Runs `job` with a signal that is aborted by the caller's, and by closing. */
  async stoppable<T>(
    given: AbortSignal | undefined,
    job: (signal: AbortSignal) => Promise<T>,
    stop = new AbortController(),
  ): Promise<T> {
    const forget = whenAborted(given, () => stop.abort(given?.reason));
    this.jobs.add(stop);
    try {
      return await job(stop.signal);
    } finally {
      this.jobs.delete(stop);
      forget();
    }
  }

  async alone<T>(name: Activity, signal: AbortSignal, job: () => Promise<T>): Promise<T> {
    this.free();
    const activity = { name, signal };
    this.activity = activity;
    try {
      return await job();
    } finally {
      if (this.activity === activity) this.activity = undefined;
    }
  }

  close(): Promise<void> {
    this.closing ??= this.engine.call("close").finally(() => {
      this.engine.release();
      this.loan.end();
    });
    for (const stop of this.jobs) stop.abort();
    return this.closing;
  }
}
