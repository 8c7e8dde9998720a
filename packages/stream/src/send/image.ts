// The engine computes the stream.
import {
  type Filesystem,
  findSubvolume,
  Mode,
  modeType,
  ObjectId,
  resolvePath,
  type Subvolume,
} from "@btrfs-toolbox/core";
import { type ByteSink, StreamWriter } from "../codec/writer.ts";
import { sendAttributes, sendXattrs } from "./attributes.ts";
import { Clones } from "./clones.ts";
import { FileSender, type Sender } from "./contents.ts";
import { Names } from "./names.ts";
import { planSend, type SendOptions, type SendStep, withProgress } from "./plan.ts";
import { firstLink, isDirectory, Snapshot } from "./snapshot.ts";
import { changedInodes } from "./tree-difference.ts";

const COMMANDS_PER_READ = 16;

function sendChanges(writer: StreamWriter, filesystem: Filesystem, step: SendStep, options: SendOptions): void {
  const snapshot = new Snapshot(filesystem, step.subvolume);
  const parent = step.parent && new Snapshot(filesystem, step.parent);
  const names = new Names(writer, snapshot, parent);
  const sources = step.cloneSources.map((source) => new Snapshot(filesystem, source));
  const sender: Sender = {
    writer,
    snapshot,
    clones: new Clones(snapshot, sources),
    options,
    buffer: Buffer.allocUnsafeSlow(COMMANDS_PER_READ * writer.maxData),
    sourcePath: (match) => (match.snapshot === snapshot ? names : match.snapshot).pathOf(firstLink(match.file)),
  };

  const start = { path: step.subvolume.link?.name as Buffer, ...snapshot.identity };
  const base = parent && { parentUuid: parent.identity.uuid, parentCtransid: parent.identity.ctransid };
  writer.write(base ? { op: "snapshot", ...start, ...base } : { op: "subvol", ...start });
  // These come first, since any of them may be cloned from.
  const stranded = names.takeAway().map((inode) => ({ inode, spans: [] }));
  for (const inodes of [stranded, changedInodes(snapshot.tree, parent?.tree)]) {
    for (const { inode, spans } of inodes) {
      const current = snapshot.read(inode);
      if (!current) continue;
      const old = names.previous(inode);
      const path = names.give(current, old);
      if (isDirectory(current)) continue;
      sendXattrs(writer, path, current.xattrs, old?.xattrs ?? []);
      if (modeType(current.item.mode) === Mode.FILE) new FileSender(sender, path, current, old).send(spans);
      sendAttributes(writer, path, current, old);
    }
  }
  names.finishDirectories();
}

/** Sends read-only subvolumes of an unmounted filesystem. Paths start at its top level. */
export function sendFromImage(
  filesystem: Filesystem,
  paths: readonly Buffer[],
  sink: ByteSink,
  options: SendOptions = {},
): void {
  const find = (path: Buffer): Subvolume | undefined => {
    const { tree, inode } = resolvePath(filesystem, path);
    return inode === ObjectId.ROOT_DIR ? findSubvolume(filesystem, tree) : undefined;
  };
  const counted = withProgress(sink, options);
  for (const step of planSend(paths, options, find)) {
    options.onSubvolume?.(step.path, step.protocol);
    const writer = new StreamWriter(counted, step.protocol);
    if (step.hasHeader) writer.writeHeader();
    sendChanges(writer, filesystem, step, options);
    if (step.hasEnd) writer.write({ op: "end" });
    writer.flush();
  }
}
