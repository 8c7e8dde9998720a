import { dispatch, processStreams } from "@btrfs-toolbox/command";
import { argumentBytes, calledName } from "./process-arguments.ts";
import { loadProgram, PROGRAM_NAMES } from "./tree.ts";

async function main(): Promise<void> {
  const program = calledName(PROGRAM_NAMES);
  process.exitCode = await dispatch(program, await loadProgram(program), argumentBytes(), processStreams());
}

// Not awaited: a chunk that imported this one while it waited for that chunk would never load.
void main();
