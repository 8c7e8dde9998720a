import {
  BtrfsError,
  findSubvolumesByUuid,
  ItemType,
  type JobOptions,
  type Subvolume,
  type Uuid,
} from "@btrfs-toolbox/core";
import type { Destination, SourceFile } from "./destination.ts";
import { Paths, Refusal } from "./paths.ts";

/** The parent and the clone sources that one subvolume's stream names, opened when first wanted. */
export class Sources<Directory, Source extends SourceFile> {
  private readonly open = new Map<Uuid, Paths<Directory, Source>>();

  constructor(
    private readonly destination: Destination<Directory, Source>,
    private readonly job: JobOptions,
  ) {}

  find(uuid: Uuid, role: "parent" | "clone source"): Paths<Directory, Source> {
    const known = this.open.get(uuid);
    if (known) return known;
    const candidates = this.candidates(uuid);
    for (const candidate of candidates) {
      const subvolume = this.destination.openSubvolume(candidate);
      if (!subvolume) continue;
      if (!candidate.readOnly) this.job.onWarning?.(`the ${role} ${uuid} is writable, and may have changed`);
      const paths = new Paths(subvolume);
      this.open.set(uuid, paths);
      return paths;
    }
    const problem =
      candidates.length === 0
        ? `cannot find ${role} subvolume ${uuid}`
        : `the ${role} subvolume ${uuid} is not reachable from this mount; name one that shows it with -m`;
    throw role === "parent" ? new BtrfsError("not-found", problem) : new Refusal(problem);
  }

  close(): void {
    for (const paths of this.open.values()) paths.close();
  }

  /** A copy of what was sent will do, and so will the original, when a stream goes back to where it came from. */
  private candidates(uuid: Uuid): Subvolume[] {
    return [ItemType.UUID_KEY_RECEIVED_SUBVOL, ItemType.UUID_KEY_SUBVOL]
      .flatMap((type) => findSubvolumesByUuid(this.destination.trees, uuid, type))
      .sort((a, b) => Number(b.readOnly) - Number(a.readOnly));
  }
}
