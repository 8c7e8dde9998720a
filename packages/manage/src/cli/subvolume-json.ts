import { NIL_UUID, type Subvolume, type Timestamp, type Uuid } from "@btrfs-toolbox/core";

const uuidOrNull = (uuid: Uuid): Uuid | null => (uuid === NIL_UUID ? null : uuid);
const dateOrNull = ({ seconds, nanoseconds }: Timestamp): Date | null =>
  seconds === 0n ? null : new Date(Number(seconds) * 1000 + Math.floor(nanoseconds / 1e6));

/** The same keys in every command that reports subvolumes. */
export function subvolumeJson(subvolume: Subvolume & { readonly path?: Buffer }): Record<string, unknown> {
  return {
    id: subvolume.id,
    path: subvolume.path ?? null,
    parentId: subvolume.link?.parent ?? null,
    readOnly: subvolume.readOnly,
    uuid: uuidOrNull(subvolume.uuid),
    parentUuid: uuidOrNull(subvolume.parentUuid),
    receivedUuid: uuidOrNull(subvolume.receivedUuid),
    generation: subvolume.generation,
    creationGeneration: subvolume.otransid,
    creationTime: dateOrNull(subvolume.otime),
    sendTransid: subvolume.stransid,
    sendTime: dateOrNull(subvolume.stime),
    receiveTransid: subvolume.rtransid,
    receiveTime: dateOrNull(subvolume.rtime),
  };
}
