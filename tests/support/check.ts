import { checkFilesystem } from "@btrfs-toolbox/check";
import { openImage } from "@btrfs-toolbox/host";

/**
 * What our checker finds in an open filesystem or in images, data checksums included. It leaves out the stale free
 * space entries that Debian's mkfs.btrfs puts in every filesystem with DUP or RAID metadata, unless `strict` is set.
 */
export async function findingsIn(target, { strict = false, ...options } = {}) {
  const filesystem = target.superblock ? target : await openImage([target].flat(), { onChunkDamage() {} });
  try {
    const { findings } = await checkFilesystem(filesystem, { checkData: true, ...options });
    return findings.filter(({ kind, key }) => strict || kind !== "free-space-leftover" || key.objectid > 2 ** 24);
  } finally {
    if (filesystem !== target) filesystem.close();
  }
}

/** Throws unless our checker finds nothing. */
export async function ownCheck(target, options) {
  const findings = await findingsIn(target, options);
  if (findings.length > 0) throw new Error(findings.map(({ message }) => message).join("\n"));
}
