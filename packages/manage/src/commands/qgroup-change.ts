import {
  bigSize,
  CHANGES_IMAGE,
  type Command,
  type Context,
  command,
  flag,
  lastOf,
  optional,
  path,
  usageError,
  type ValueType,
} from "@btrfs-toolbox/command";
import { errnoOf, qgroupLevel, showQgroupId } from "@btrfs-toolbox/core";
import type { Editor, WriteAccess } from "../access/editor.ts";
import { changing } from "../cli/changing.ts";
import { qgroupIdValue } from "../cli/qgroup-values.ts";
import { filesystemPath, forEachOperand, pathOrTop } from "../cli/reading.ts";
import { describeQgroups, limitChange, parseQgroupId, quotasOff } from "../qgroups.ts";
import { requireSubvolume } from "../subvolumes.ts";

/** A qgroup's id, or the path of the subvolume that it belongs to. */
const idOrSubvolume: ValueType<bigint | Buffer> = {
  placeholder: "QGROUPID",
  parse: (bytes) => parseQgroupId(bytes.toString()) ?? bytes,
};

const idOf = (access: WriteAccess, qgroup: bigint | Buffer): bigint =>
  typeof qgroup === "bigint" ? qgroup : access.open(qgroup, requireSubvolume);

function editQgroups<T>(
  context: Context,
  given: Buffer | undefined,
  action: (editor: Editor, access: WriteAccess) => T,
): Promise<T> {
  const target = pathOrTop(context, given);
  return changing(context, (access) =>
    access.open(target, (editor) => {
      try {
        return action(editor, access);
      } catch (error) {
        throw errnoOf(error) === "ENOTCONN" ? quotasOff("change qgroups") : error;
      }
    }),
  );
}

export const create = command({
  name: "create",
  summary: "Make a qgroup",
  supports: CHANGES_IMAGE,
  operands: { qgroupid: qgroupIdValue, path: filesystemPath },
  run: ({ qgroupid, path }, context) => editQgroups(context, path, (editor) => editor.createQgroup(qgroupid)),
});

export const destroy = command({
  name: "destroy",
  summary: "Remove a qgroup that has no members and no subvolume",
  supports: CHANGES_IMAGE,
  operands: { qgroupid: qgroupIdValue, path: filesystemPath },
  run: ({ qgroupid, path }, context) => editQgroups(context, path, (editor) => editor.destroyQgroup(qgroupid)),
});

function membership(name: string, summary: string, isMember: boolean): Command {
  return command({
    name,
    summary,
    description: "The first may be given as its subvolume's path. The second has to be of a higher level.",
    supports: [...CHANGES_IMAGE, "quiet"],
    operands: { member: idOrSubvolume, group: qgroupIdValue, path: filesystemPath },
    options: {
      rescan: lastOf({
        yes: flag("rescan", "start a rescan if the counts need one, as by default"),
        no: flag("no-rescan", "only warn if the counts need a rescan"),
      }),
    },
    run: ({ member, group, path, rescan }, context) =>
      editQgroups(context, path, (editor, access) => {
        const id = idOf(access, member);
        if (qgroupLevel(id) >= qgroupLevel(group)) {
          throw usageError(`${showQgroupId(group)} is not of a higher level than ${showQgroupId(id)}`);
        }
        if (!editor.setMembership(id, group, isMember)) return;
        if (rescan === "no") return context.warn("quotas may be inconsistent, rescan needed");
        context.info("Quota data changed, rescan scheduled");
        // One that is under way has passed some extents already.
        while (!editor.startRescan()) editor.waitForRescan();
      }),
  });
}

export const assign = membership("assign", "Make one qgroup a member of another", true);
export const remove = membership("remove", "Take one qgroup out of another", false);

const sizeOrNone: ValueType<bigint | undefined> = {
  placeholder: "SIZE",
  parse: (bytes, subject) => (bytes.toString().toLowerCase() === "none" ? undefined : bigSize.parse(bytes, subject)),
};

export const limit = command({
  name: "limit",
  summary: "Set or lift a limit on a qgroup's space",
  description: "Without an id, the path has to be a subvolume, and its own qgroup is meant.",
  usage: ["[options] <size>|none [<qgroupid>] <path>"],
  supports: CHANGES_IMAGE,
  operands: { size: sizeOrNone, qgroupid: optional(idOrSubvolume), path },
  options: {
    compressed: flag("c", "count data after compression, as is always done"),
    exclusive: flag("e", "limit the space that nothing outside the qgroup shares"),
  },
  run: ({ size, qgroupid, path, ...kind }, context) =>
    editQgroups(context, path, (editor, access) =>
      editor.limitQgroup(idOf(access, qgroupid ?? path), limitChange(size, kind)),
    ),
});

export const clearStale = command({
  name: "clear-stale",
  summary: "Remove the qgroups whose subvolumes are gone",
  supports: [...CHANGES_IMAGE, "quiet"],
  operands: { path: filesystemPath },
  run: ({ path }, context) =>
    editQgroups(context, path, (editor) => {
      editor.sync();
      const stale = describeQgroups(editor).groups.filter(({ role }) => role === "stale");
      return forEachOperand(context, stale, ({ id }) => {
        context.info(`Delete stale qgroup ${showQgroupId(id)}`);
        editor.destroyQgroup(id);
      });
    }),
});
