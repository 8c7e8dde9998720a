import { type CompressionSetting, MAX_COMPRESSED_EXTENT } from "@btrfs-toolbox/core";
import { optionalLibrary } from "./native.ts";

/** The system's own zstd, if it has one. It is quicker than the WebAssembly, but its bytes depend on its version. */
export function systemZstd(): CompressionSetting["encoder"] {
  const library = optionalLibrary("libzstd.so.1");
  if (!library) return undefined;
  const compress = library.func(
    "long ZSTD_compressCCtx(void *context, void *to, size_t room, const void *from, size_t size, int level)",
  );
  const context: unknown = library.func("void *ZSTD_createCCtx()")();
  const frame = Buffer.allocUnsafeSlow(MAX_COMPRESSED_EXTENT + 4096);
  return (data, level) => {
    const length = Number(compress(context, frame, frame.length, data, data.length, level));
    if (length < 0) throw new Error(`zstd failed to compress, with code ${-length}`);
    return frame.subarray(0, length);
  };
}
