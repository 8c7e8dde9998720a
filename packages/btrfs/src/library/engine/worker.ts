// The entry of the engine's thread.
import { type MessagePort, parentPort, receiveMessageOnPort, workerData } from "node:worker_threads";
import { BtrfsError } from "@btrfs-toolbox/core";
import { failureOf, type Link, type Outcome, post, type Reference, type Request, unpack } from "../messages.ts";
import { operations } from "./operations.ts";

const port = parentPort as MessagePort;
const { answers, answered } = workerData as Link;

/** Has the caller's thread run a function, and sleeps until that is done. */
function ask(callback: number, args: unknown[]): unknown {
  Atomics.store(answered, 0, 0);
  post(port, { callback, args });
  // The wake-up for the answer before may come late.
  while (Atomics.load(answered, 0) === 0) Atomics.wait(answered, 0, 0);
  const outcome: Outcome = unpack(receiveMessageOnPort(answers)?.message);
  if ("value" in outcome) return outcome.value;
  throw new BtrfsError(outcome.failure.code, outcome.failure.message);
}

function follow(reference: Reference): unknown {
  if ("$callback" in reference) return (...args: unknown[]) => ask(reference.$callback, args);
  // The engine's jobs on images only poll a signal.
  return {
    get aborted() {
      return Atomics.load(reference.$signal, 0) !== 0;
    },
  };
}

async function perform(request: Request): Promise<void> {
  const { operation, args } = unpack(request, follow);
  try {
    post(port, { value: await Reflect.apply(Reflect.get(operations, operation), undefined, args) });
  } catch (error) {
    post(port, { failure: failureOf(error) });
  }
}

let queue = Promise.resolve();
port.on("message", (request: Request) => {
  queue = queue.then(() => perform(request));
});
