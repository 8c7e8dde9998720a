import { BtrfsError } from "./errors.ts";

export interface Progress {
  /** What is being done, such as "copying files". */
  readonly phase: string;
  readonly unit: "bytes" | "items";
  readonly done: number;
  readonly total?: number;
}

/** What every long job accepts. */
export interface JobOptions {
  readonly onProgress?: (progress: Progress) => void;
  readonly signal?: AbortSignal;
  /** Something was skipped or is doubtful, and the job goes on. */
  readonly onWarning?: (message: string) => void;
}

/** Call where stopping is safe: reports progress, then stops if the job was aborted. */
export function checkpoint(job: JobOptions, progress: Progress): void {
  job.onProgress?.(progress);
  if (job.signal?.aborted) throw new BtrfsError("aborted", `stopped while ${progress.phase}`);
}
