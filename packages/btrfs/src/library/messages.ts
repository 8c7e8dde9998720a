// What passes between the caller's thread and the engine's. A function travels as a number, by which the engine asks
// for it to be called; a signal travels as shared memory, which the engine can read without returning to its event loop.
import { types } from "node:util";
import type { MessagePort } from "node:worker_threads";
import { BtrfsError, type ErrorCode, errnoOf, SystemError } from "@btrfs-toolbox/core";

/** A function of the caller's thread. The engine waits for its promise: see `answered`. */
export type Callback<A extends unknown[], R> = (...args: A) => R | Promise<R>;

export interface Failure {
  readonly code: ErrorCode;
  readonly message: string;
  /** Only of a fault in the engine. */
  readonly cause?: Error;
}

export type Outcome = { readonly value: unknown } | { readonly failure: Failure };

export interface Request {
  readonly operation: string;
  readonly args: unknown[];
}

export interface Question {
  readonly callback: number;
  readonly args: unknown[];
}

export interface Link {
  readonly answers: MessagePort;
  /** Set to 1 once an answer has been posted. */
  readonly answered: Int32Array;
}

export type Reference = { readonly $callback: number } | { readonly $signal: Int32Array };

function mapParts(value: unknown, change: (part: unknown) => unknown): unknown {
  if (Array.isArray(value)) return value.map(change);
  if (typeof value !== "object" || value === null || Object.getPrototypeOf(value) !== Object.prototype) return value;
  return Object.fromEntries(Object.entries(value).map(([key, part]) => [key, change(part)]));
}

/** Bytes are copied first: posting a view would clone all the memory around it. */
export function post(
  port: Pick<MessagePort, "postMessage">,
  message: Request | Question | Outcome,
  refer?: (live: Callback<unknown[], unknown> | AbortSignal) => Reference,
): void {
  const copies: ArrayBuffer[] = [];
  const pack = (value: unknown): unknown => {
    if (typeof value === "function" || value instanceof AbortSignal) return refer?.(value as AbortSignal);
    if (!types.isUint8Array(value)) return mapParts(value, pack);
    const copy = new Uint8Array(value);
    copies.push(copy.buffer);
    return copy;
  };
  port.postMessage(pack(message), copies);
}

export function unpack<T>(message: T, follow?: (reference: Reference) => unknown): T {
  const revive = (value: unknown): unknown => {
    if (types.isUint8Array(value)) return Buffer.from(value.buffer);
    const isReference = typeof value === "object" && value !== null && ("$callback" in value || "$signal" in value);
    return isReference ? follow?.(value as Reference) : mapParts(value, revive);
  };
  return revive(message) as T;
}

export function failureOf(error: unknown): Failure {
  if (error instanceof BtrfsError) return { code: error.code, message: error.message };
  const cause = error instanceof Error ? error : new Error(String(error));
  const errno = errnoOf(error);
  if (errno) return { code: new SystemError(errno, "").code, message: cause.message };
  return { code: "internal", message: `a fault in btrfs-toolbox: ${cause.message}`, cause };
}

/** For what the caller's own device or stream threw. */
export function ioError(what: string, cause: unknown): BtrfsError {
  return new BtrfsError("io", `${what}: ${cause instanceof Error ? cause.message : String(cause)}`, { cause });
}
