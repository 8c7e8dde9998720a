// Send streams, in protocol versions 1 and 2. `codec/` reads and writes them. `send/` has the kernel compute one, or
// computes it from an image. `receive/` holds their meaning once, over a mounted and an image destination.
export type { Operation } from "./codec/format.ts";
export type { ByteSource } from "./codec/reader.ts";
export type { ByteSink } from "./codec/writer.ts";
export { receiveIntoImage } from "./receive/image.ts";
export type { ReceivedSubvolume, ReceiveOptions } from "./receive/receive.ts";
export { sendFromImage } from "./send/image.ts";
export type { SendOptions } from "./send/plan.ts";
