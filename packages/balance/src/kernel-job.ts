// Waiting for work that the kernel does inside one ioctl.
import { setTimeout as pause } from "node:timers/promises";
import { BtrfsError, errnoOf, type JobOptions, type Progress } from "@btrfs-toolbox/core";
import { type BtrfsHandle, readSysfs } from "@btrfs-toolbox/linux";

const POLL_MS = 250;

export interface Controls {
  /** Asks the kernel to end the work. */
  stop(): void;
  progress?(): Progress | undefined;
}

/** Reports progress, and stops the work once the job is aborted: again and again, since it may not have begun yet. */
export async function supervise<T>(running: Promise<T>, job: JobOptions, controls: Controls): Promise<T> {
  const look = (): void => {
    try {
      if (job.signal?.aborted) controls.stop();
      const progress = job.onProgress && controls.progress?.();
      if (progress) job.onProgress?.(progress);
    } catch (error) {
      // The work has not begun, or has just ended.
      if (errnoOf(error) === undefined) throw error;
    }
  };
  const timer = setInterval(look, POLL_MS);
  job.signal?.addEventListener("abort", look);
  try {
    return await running;
  } finally {
    clearInterval(timer);
    job.signal?.removeEventListener("abort", look);
  }
}

/** The kernel runs one of these at a time. */
export type ExclusiveOperation = "balance" | "device add" | "device remove" | "device replace" | "resize";

/** What such an ioctl returns when another is at work. */
const ANOTHER_IS_RUNNING = 8;

const runningOperation = (handle: BtrfsHandle): string => readSysfs(handle, "exclusive_operation") ?? "none";

export class Turn {
  constructor(
    private readonly handle: BtrfsHandle,
    private readonly operation: ExclusiveOperation,
    /** Waits for another operation, where otherwise it is an error. */
    private readonly enqueue: boolean,
    private readonly job: JobOptions,
  ) {}

  async wait(): Promise<void> {
    for (;;) {
      const other = runningOperation(this.handle);
      if (other === "none" || (other === "balance paused" && this.operation === "device add")) return;
      await this.yieldTo(other);
    }
  }

  /** Someone else may start between the look and the call, which is then made again. */
  async take(call: () => Promise<number>): Promise<number> {
    for (;;) {
      await this.wait();
      const result = await call().catch((error) => {
        if (errnoOf(error) === "EINPROGRESS") return ANOTHER_IS_RUNNING;
        throw error;
      });
      if (result !== ANOTHER_IS_RUNNING) return result;
      await this.yieldTo(runningOperation(this.handle));
    }
  }

  private async yieldTo(other: string): Promise<void> {
    const { operation } = this;
    if (this.job.signal?.aborted) throw new BtrfsError("aborted", `stopped while waiting to start ${operation}`);
    if (this.enqueue) return await pause(POLL_MS);
    throw new BtrfsError("busy", `unable to start ${operation}, another exclusive operation '${other}' in progress`);
  }
}
