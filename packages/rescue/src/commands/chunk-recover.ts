import { type Context, command, flag } from "@btrfs-toolbox/command";
import type { Chunk } from "@btrfs-toolbox/core";
import { planChunkRecovery } from "../chunks/recover.ts";
import { holdMembers, listDevices, ON_DEVICES } from "./operands.ts";

function listChunks(context: Context, chunks: readonly Chunk[]): void {
  context.verbose("CHECK RESULT:\nRecoverable Chunks:");
  for (const { start, length, type, stripes } of chunks) {
    context.verbose(
      `  Chunk: start = ${start}, len = ${length}, type = ${type.toString(16)}, num_stripes = ${stripes.length}`,
    );
    context.verbose("      Stripes list:");
    for (const [index, { devid, offset }] of stripes.entries()) {
      context.verbose(`      [${String(index).padStart(2)}] Stripe: devid = ${devid}, offset = ${offset}`);
    }
  }
  context.verbose(`Unrecoverable Chunks:\n\nTotal Chunks:\t\t${chunks.length}`);
  context.verbose(`  Recoverable:\t\t${chunks.length}\n  Unrecoverable:\t0\n`);
}

export const chunkRecover = command({
  ...ON_DEVICES,
  name: "chunk-recover",
  summary: "Rebuild the chunk tree from a scan of the devices",
  description:
    "It reads all of every device. A spare superblock is enough, so it also helps when the start of a device was overwritten.",
  options: { yes: flag("y", "do not ask before writing"), "-h": flag("h", "show this help") },
  run: ({ devices, yes }, context) =>
    holdMembers(context, devices, async (members) => {
      listDevices(context, members);
      const { chunks, isIntact, write } = await planChunkRecovery(members, context.job);
      listChunks(context, chunks);
      if (isIntact) context.info("Check chunks successfully with no orphans");
      else if (
        yes ||
        context.dryRun ||
        context.confirm("A new chunk tree will take the place of the old one. Are you sure?")
      )
        write();
      else return context.info("Chunk tree recovery aborted");
      context.info("Chunk tree recovered successfully");
    }),
});
