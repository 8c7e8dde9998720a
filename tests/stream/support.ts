import { lstatSync, mkdirSync } from "node:fs";
import { join } from "node:path";
import { StreamWriter } from "../../packages/stream/src/codec/writer.ts";
import { inProcess } from "../support/in-process.ts";
import { blankImage, mount } from "../support/kernel.ts";
import { manifest } from "../support/manifest.ts";
import { mustRun, REFERENCE, run } from "../support/run.ts";

export function newImage(options = [], size = 2 ** 29) {
  const image = blankImage(size);
  mustRun(REFERENCE.mkfs, ["-q", "-K", ...options, image]);
  return image;
}

export function newMount(options = []) {
  const image = newImage();
  return { image, ...mount(image, { options }) };
}

export function makeDirectory(...parts) {
  mkdirSync(join(...parts), { recursive: true });
  return join(...parts);
}

function succeeded(args, { status, stderr, bytes }) {
  if (status !== 0) throw new Error(`${args.join(" ")} ended with ${status}\n${stderr}`);
  return bytes;
}

/** Each gives standard output as bytes, or throws. */
export const ours = async (args, input) => succeeded(args, await inProcess(args, { input }));
export const debian = (args, input) => succeeded(args, run(REFERENCE.btrfs, args, { input }));

/** With the times of the top directory, which a stream carries too. */
export const contentsOf = (path, options) => [lstatSync(path, { bigint: true }).mtimeNs, ...manifest(path, options)];

export const dumpOf = async (stream) => (await ours(["receive", "--dump"], stream)).toString().trimEnd().split("\n");

export const UUID = "11111111-2222-3333-4444-555555555555";
const BYTES = ["path", "to", "existing", "target", "name", "value", "data", "from"];

/** A stream of these operations, in which strings stand for bytes. */
export function streamOf(operations, version = 2) {
  const parts = [];
  const writer = new StreamWriter((bytes) => parts.push(Buffer.from(bytes)), version);
  writer.writeHeader();
  for (const operation of operations) {
    const encoded = BYTES.filter((key) => key in operation).map((key) => [key, Buffer.from(operation[key])]);
    writer.write({ inode: 0n, uuid: UUID, ctransid: 1n, ...operation, ...Object.fromEntries(encoded) });
  }
  writer.write({ op: "end" });
  writer.flush();
  return Buffer.concat(parts);
}
