import { ZSTDDecoder } from "zstddec/stream";

/** Frames with nothing to show are skipped one to a step, and each has at least this many bytes. */
const SMALLEST_FRAME = 8;

/** The engine's zstd takes one small frame at a time, which an archive is not. */
export async function unzstd(pieces: Iterable<Uint8Array>): Promise<Iterable<Uint8Array>> {
  const decoder = new ZSTDDecoder();
  await decoder.init();
  // The library does not report an error: it goes on giving nothing, without taking more.
  let idleStepsLeft = 0;
  function* counted(): Iterable<Uint8Array> {
    for (const piece of pieces) {
      idleStepsLeft = 2 + piece.length / SMALLEST_FRAME;
      yield piece;
    }
  }
  return (function* () {
    for (const plain of decoder.decodeStreaming(counted())) {
      if (plain.length > 0) yield plain;
      else if (idleStepsLeft-- < 0) throw new Error("its zstd data is corrupt, or needs a window above 128 MiB");
    }
  })();
}
