// An extent is its total length, then one segment for each sector of data: a length and an LZO1X stream.
// Lengths take four bytes, and never straddle a sector boundary: zeros fill the gap before one that would.
import { readU32, writeU32 } from "../format/index.ts";
import { compressLzo1x, worstLzo1xLength } from "./lzo1x-compress.ts";
import { decompressLzo1x, undecodable } from "./lzo1x-decompress.ts";

const LENGTH_SIZE = 4;

let scratch = new Uint8Array(0);

function scratchOf(length: number): Uint8Array {
  if (scratch.length < length) scratch = new Uint8Array(length);
  return scratch;
}

function nextSegment(at: number, sectorSize: number): number {
  const leftInSector = sectorSize - (at % sectorSize);
  return leftInSector < LENGTH_SIZE ? at + leftInSector : at;
}

export function compressLzo(data: Uint8Array, sectorSize: number): Uint8Array {
  const segments = Math.ceil(data.length / sectorSize);
  const output = scratchOf(LENGTH_SIZE + segments * (2 * LENGTH_SIZE + worstLzo1xLength(sectorSize)));
  let end = LENGTH_SIZE;
  for (let from = 0; from < data.length; from += sectorSize) {
    const header = nextSegment(end, sectorSize);
    output.fill(0, end, header);
    end = compressLzo1x(data.subarray(from, from + sectorSize), output, header + LENGTH_SIZE);
    writeU32(output, header, end - header - LENGTH_SIZE);
  }
  writeU32(output, 0, end);
  return output.subarray(0, end);
}

/** Stops at the first segment that reaches `wanted` bytes. */
export function decompressLzo(data: Uint8Array, wanted: number, sectorSize: number): Uint8Array {
  const total = data.length < LENGTH_SIZE ? 0 : readU32(data, 0);
  if (total <= LENGTH_SIZE || total > data.length) throw undecodable(`it claims ${total} of ${data.length} bytes`);
  const output = scratchOf(wanted + sectorSize);
  let produced = 0;
  for (let at = LENGTH_SIZE; at < total && produced < wanted; ) {
    const start = at + LENGTH_SIZE;
    const end = start > total ? start : start + readU32(data, at);
    if (end > total) throw undecodable("a segment runs past its end");
    produced += decompressLzo1x(data.subarray(start, end), output.subarray(produced, produced + sectorSize));
    at = nextSegment(end, sectorSize);
  }
  return output.subarray(0, produced);
}
