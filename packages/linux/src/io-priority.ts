// The priority that the block layer gives a thread's requests, and an ioctl on a thread that has its own.
import { createRequire } from "node:module";
import type * as Threads from "node:worker_threads";
import { SystemError } from "@btrfs-toolbox/core";
import type * as Koffi from "koffi";
import { check, errnoName, libc } from "./native.ts";

/** As `ionice` has them. */
export interface IoPriority {
  /** 0 for none, 1 for real time, 2 for best effort, 3 for idle. */
  readonly class: number;
  /** From 0, the highest, to 7. */
  readonly level: number;
}

const SYSCALL = "long syscall(long number, long which, long who, long priority)";
const syscall = libc(SYSCALL);

/** `ioprio_set` for the calling thread. The C library has no wrapper for it. */
function priorityCall(priority: IoPriority): number[] {
  return [process.arch === "x64" ? 251 : 30, 1, 0, (priority.class << 13) | priority.level];
}

export function setIoPriority(priority: IoPriority): void {
  check(syscall()(...priorityCall(priority)), "cannot set the I/O priority");
}

interface Order {
  readonly koffi: string;
  readonly syscall: string;
  readonly priorityCall: number[];
  readonly fd: number;
  readonly request: number;
  readonly argument: Uint8Array;
}

interface Answer {
  readonly failed?: "priority" | "ioctl";
  readonly errno: number;
  readonly argument: Uint8Array;
}

/** Its text is the thread's whole program, so it may use nothing of this module. */
function serve(load: (name: string) => unknown): void {
  const { parentPort, workerData } = load("node:worker_threads") as typeof Threads;
  const order = workerData as Order;
  const koffi = load(order.koffi) as typeof Koffi;
  const library = koffi.load(null);
  const argument = new Uint8Array(order.argument.buffer);
  let failed: Answer["failed"];
  if (library.func(order.syscall)(...order.priorityCall) === -1) failed = "priority";
  else if (library.func("int ioctl(int, unsigned long, void *)")(order.fd, order.request, argument) === -1)
    failed = "ioctl";
  parentPort?.postMessage({ failed, errno: koffi.errno(), argument });
}

/** Unlike with `ioctlAsync`, any number run at once. `argument` is filled in at the end, on failure too. */
export async function ioctlAtPriority(
  priority: IoPriority,
  fd: number,
  request: number,
  argument: Uint8Array,
  what: string,
): Promise<void> {
  const { Worker } = await import("node:worker_threads");
  const workerData: Order = {
    koffi: createRequire(import.meta.url).resolve("koffi"),
    syscall: SYSCALL,
    priorityCall: priorityCall(priority),
    fd,
    request,
    argument: Uint8Array.from(argument),
  };
  const answer = await new Promise<Answer>((resolve, reject) => {
    new Worker(`(${serve})(require)`, { eval: true, workerData }).once("message", resolve).once("error", reject);
  });
  argument.set(answer.argument);
  if (!answer.failed) return;
  throw new SystemError(errnoName(answer.errno), answer.failed === "ioctl" ? what : "cannot set the I/O priority");
}
