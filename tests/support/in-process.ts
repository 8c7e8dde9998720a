import { loadProgram } from "../../packages/btrfs/src/tree.ts";
import { dispatch } from "../../packages/command/src/index.ts";

/**
 * Runs a command or group from its source, without a child process, and gives what `run` gives.
 * `input` is standard input; with `columns`, both outputs pass for terminals of that width.
 */
export async function runDefinition(root, args, { input = "", columns = undefined, program = "btrfs" } = {}) {
  const sink = (chunks) => ({ write: (bytes) => chunks.push(Buffer.from(bytes)), columns: () => columns });
  const [stdout, stderr] = [[], []];
  let unread = Buffer.from(input);
  const read = (into) => {
    const count = unread.copy(into);
    unread = unread.subarray(count);
    return count;
  };
  const words = args.map((argument) => (Buffer.isBuffer(argument) ? argument : Buffer.from(String(argument))));
  const status = await dispatch(program, root, words, { stdout: sink(stdout), stderr: sink(stderr), read });
  const bytes = Buffer.concat(stdout);
  return { status, stdout: bytes.toString(), stderr: Buffer.concat(stderr).toString(), bytes };
}

/** `btrfs ARGS`, or another `program` of ours, in this process. */
export async function inProcess(args, options = {}) {
  return runDefinition(await loadProgram(options.program ?? "btrfs"), args, options);
}

/** Gives standard output, or throws with everything that the command said. */
export async function mustInProcess(args, options) {
  const { status, stdout, stderr } = await inProcess(args, options);
  if (status !== 0) throw new Error(`${args.join(" ")} ended with ${status}\n${stdout}${stderr}`);
  return stdout;
}

export const imageOptions = (images) => [images].flat().flatMap((image) => ["--image", image]);
