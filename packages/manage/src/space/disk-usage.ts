import { checkpoint, type JobOptions, joinPath } from "@btrfs-toolbox/core";
import type { View, WalkedFile } from "../access/view.ts";
import { RangeUnion } from "./range-union.ts";

export interface DiskUsage {
  readonly path: Buffer;
  readonly total: number;
  /** In extents that nothing else uses. */
  readonly exclusive: number;
  /** Only for the path asked about: the shared extents below it, each counted once. */
  readonly setShared?: number;
}

interface Level {
  readonly path: Buffer;
  readonly children: Iterator<readonly [Buffer, WalkedFile]>;
  total: number;
  exclusive: number;
}

/** Visits each file and directory after what it holds, and last the path itself. Hard links count once. */
export function measureFiles(view: View, visit: (usage: DiskUsage) => void, job: JobOptions = {}): void {
  const shared = new RangeUnion();
  const seen = new Set<string>();
  const levels: Level[] = [];
  const enter = (path: Buffer, file: WalkedFile): void => {
    if (file.identity !== undefined && seen.size === seen.add(file.identity).size) return;
    const children = (file.isDirectory ? file.children() : [])[Symbol.iterator]();
    const level = { path, children, total: 0, exclusive: 0 };
    levels.push(level);
    if (file.isDirectory) return;
    file.mapExtents(({ start, length, shared: isShared }) => {
      level.total += length;
      if (isShared) shared.add(start, start + length);
      else level.exclusive += length;
    });
  };

  const top = view.walk(job);
  let done = 0;
  try {
    enter(view.path, top);
    for (let level = levels.at(-1); level; level = levels.at(-1)) {
      const next = level.children.next();
      if (!next.done) {
        enter(joinPath(level.path, next.value[0]), next.value[1]);
        continue;
      }
      levels.pop();
      const { path, total, exclusive } = level;
      const parent = levels.at(-1);
      const setShared = parent ? undefined : top.isDirectory ? shared.total : total - exclusive;
      visit({ path, total, exclusive, setShared });
      checkpoint(job, { phase: "measuring files", unit: "items", done: ++done });
      if (!parent) break;
      parent.total += total;
      parent.exclusive += exclusive;
    }
  } finally {
    for (const { children } of levels.reverse()) children.return?.();
  }
}
