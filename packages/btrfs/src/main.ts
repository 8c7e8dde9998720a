import { dispatch, fatalReport, processStreams } from "@btrfs-toolbox/command";
import { argumentBytes, calledName } from "./process-arguments.ts";
import { loadProgram, PROGRAM_NAMES } from "./tree.ts";

async function main(): Promise<void> {
  const program = calledName(PROGRAM_NAMES);
  process.exitCode = await dispatch(program, await loadProgram(program), argumentBytes(), processStreams());
}

// What `dispatch` cannot catch: a failure in a timer, a worker, or the loading of a program.
process.on("uncaughtException", (error) => {
  processStreams().stderr.write(Buffer.from(fatalReport(error)));
  process.exit(1);
});

// Not awaited: a chunk that imported this one while it waited for that chunk would never load.
void main();
