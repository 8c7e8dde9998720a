import { type Context, command, flag, holdImage, integer, option } from "@btrfs-toolbox/command";
import { type Filesystem, showName, transact } from "@btrfs-toolbox/core";
import { acceptMirror, affectedFiles, findMismatches, type Mismatch } from "../data-checksums.ts";
import { ON_DEVICES } from "./operands.ts";

function report(context: Context, filesystem: Filesystem, onMismatch?: (mismatch: Mismatch) => void): void {
  let count = 0;
  for (const mismatch of findMismatches(filesystem, context.job)) {
    count++;
    // The misspelling is what scripts look for.
    context.info(`logical=${mismatch.logical} corrtuped mirrors=${mismatch.badMirrors.join()} affected files:`);
    for (const { subvolume, path } of affectedFiles(filesystem, mismatch.logical)) {
      context.info(`  (subvolume ${subvolume})/${showName(path)}`);
    }
    onMismatch?.(mismatch);
  }
  if (count === 0) context.info("no data checksum mismatch found");
}

/** None to leave the sector alone. */
function askForMirror(context: Context, { mirrorCount }: Mismatch): number | undefined {
  const mirrors = Array.from({ length: mirrorCount }, (_, index) => String(index + 1));
  for (;;) {
    const answer = context.ask(`<<I>>gnore/${mirrors.map((mirror) => `<${mirror}>`).join("/")}:`)?.trim() ?? "";
    if (/^(i|ignore|)$/i.test(answer)) return undefined;
    if (mirrors.includes(answer)) return Number(answer);
    context.warn(`answer with i, or with a mirror from 1 to ${mirrorCount}`);
  }
}

export const fixDataChecksum = command({
  ...ON_DEVICES,
  name: "fix-data-checksum",
  summary: "List data that fails its checksum, or accept it as it is",
  description:
    "Accepting makes a file readable again, with whatever damage it has. Where a good mirror is left, scrub instead.",
  options: {
    readOnly: flag("r|readonly", "only list the sectors and their files; this is the default"),
    interactive: flag("i|interactive", "ask for each sector which mirror to accept"),
    mirror: option("m|mirror", integer(1), "accept this mirror, counted from 1, for every sector"),
  },
  run({ devices, mirror = 1 }, context) {
    const mode =
      context.optionOrder.findLast((key) => ["readOnly", "interactive", "mirror"].includes(key)) ?? "readOnly";
    if (mode === "readOnly")
      return holdImage({ ...context, dryRun: true }, { devices }, (filesystem) => report(context, filesystem));

    const choose = (mismatch: Mismatch): number | undefined =>
      mode === "interactive" ? askForMirror(context, mismatch) : mirror % (mismatch.mirrorCount + 1) || 1;
    return holdImage(context, { devices }, (filesystem) =>
      transact(filesystem, (transaction) =>
        report(context, transaction.committed, (mismatch) => {
          const { logical, badMirrors, mirrorCount } = mismatch;
          const chosen = choose(mismatch);
          if (chosen === undefined) return;
          if (badMirrors.includes(chosen) && badMirrors.length < mirrorCount) {
            context.warn(`another mirror of ${logical} was good, and will count as the bad one`);
          }
          acceptMirror(transaction, logical, chosen);
          context.info(`Csum item for logical ${logical} updated using data from mirror ${chosen}`);
        }),
      ),
    );
  },
});
