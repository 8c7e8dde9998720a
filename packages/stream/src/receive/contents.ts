// File data that a destination may decline to take as it comes, and the plain writes that then stand in.
import { decompress, errnoOf, MAX_COMPRESSED_EXTENT, MiB, minBigint } from "@btrfs-toolbox/core";
import { ENCODINGS } from "../codec/encoding.ts";
import { type Operation, PUNCH_HOLE } from "../codec/format.ts";
import type { OpenInode, SourceFile } from "./destination.ts";
import { Refusal } from "./paths.ts";

/** Another sector size, a file without checksums, another mount, an older kernel, or no room for a whole extent. */
const DECLINED = ["EINVAL", "EXDEV", "ENOTSUP", "ENOTTY", "ENOSPC", "EPERM"];

function isAccepted(action: () => void): boolean {
  try {
    action();
    return true;
  } catch (error) {
    if (DECLINED.includes(errnoOf(error) ?? "")) return false;
    throw error;
  }
}

export function cloneOrCopy<Source extends SourceFile>(
  inode: OpenInode<Source>,
  source: Source,
  { offset, fromOffset, length }: Operation<"clone">,
): void {
  if (length === 0n || isAccepted(() => inode.clone(source, fromOffset, offset, length))) return;
  const step = minBigint(length, BigInt(MiB));
  const zeros = Buffer.alloc(Number(step));
  const buffer = Buffer.allocUnsafe(zeros.length);
  for (let done = 0n; done < length; done += step) {
    const piece = buffer.subarray(0, Number(minBigint(step, length - done)));
    if (!source.read(piece, fromOffset + done)) throw new Refusal("the range lies past the end of its source");
    // The last piece is always written, since the file may have to grow.
    if (done + step < length && piece.equals(zeros)) inode.fallocate(PUNCH_HOLE, offset + done, step);
    else inode.write(piece, offset + done);
  }
}

export function writeEncoded(
  inode: OpenInode<never>,
  operation: Operation<"encoded_write">,
  forceDecompress = false,
): void {
  const { data, offset, length, decodedOffset, decodedLength } = operation;
  const encoding = ENCODINGS[operation.compression];
  if (operation.encryption !== 0) throw new Refusal(`encryption ${operation.encryption} is not supported`);
  if (!encoding) throw new Refusal(`compression ${operation.compression} is unknown`);
  if (decodedLength > MAX_COMPRESSED_EXTENT || decodedOffset + length > decodedLength) {
    throw new Refusal("its lengths do not fit one compressed extent");
  }
  if (!forceDecompress && isAccepted(() => inode.writeEncoded(operation))) return;
  const decoded = decompress(encoding.compression, data, Number(decodedLength), encoding.sectorSize ?? 0);
  inode.write(decoded.subarray(Number(decodedOffset), Number(decodedOffset + length)), offset);
}
