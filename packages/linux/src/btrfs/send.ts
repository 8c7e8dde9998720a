// The kernel's half of send and receive.
import { fixedBytes, i64, struct, u32, u64 } from "@btrfs-toolbox/core";
import { iow } from "../ioctl.ts";
import { addressOf } from "../native.ts";
import { readPseudoFile } from "../pseudo-files.ts";
import { encodeU64 } from "./arguments.ts";
import { btrfsIoctl, kernelStruct } from "./declare.ts";
import type { BtrfsHandle } from "./open.ts";
import { BTRFS_SYSFS } from "./sysfs.ts";

const SendArguments = kernelStruct(
  "btrfs_ioctl_send_args",
  struct({
    sendFd: i64,
    cloneSourcesCount: u64,
    cloneSources: u64,
    parentRoot: u64,
    flags: u64,
    version: u32,
    reserved: fixedBytes(28),
  }),
);
const SEND = btrfsIoctl("SEND", iow, 38, SendArguments);

export const SendFlag = { NO_DATA: 1n, OMIT_HEADER: 2n, OMIT_END: 4n, COMPRESSED: 16n } as const;
const HAS_VERSION = 8n;

export interface KernelSend {
  readonly parent?: bigint;
  readonly cloneSources: readonly bigint[];
  readonly flags: bigint;
  readonly version: number;
}

export function newestKernelProtocol(): number {
  return Number(readPseudoFile(`${BTRFS_SYSFS}/features/send_stream_version`)) || 1;
}

/** Writes the stream to a pipe, from another thread. */
export function sendSubvolume(subvolume: BtrfsHandle, pipe: number, request: KernelSend): Promise<number> {
  const { parent, cloneSources, flags, version } = request;
  const common = { sendFd: BigInt(pipe), parentRoot: parent, cloneSourcesCount: BigInt(cloneSources.length) };
  // A kernel that knows only version 1 refuses to be told so.
  const versioned = version > 1 ? { flags: flags | HAS_VERSION, version } : { flags };
  const argument = SendArguments.encode({ ...common, ...versioned }, ...cloneSources.map(encodeU64));
  SendArguments.set.cloneSources(argument, 0, addressOf(argument) + BigInt(SendArguments.size));
  return SEND.callAsync(subvolume.fd, argument, `cannot send '${subvolume.name}'`);
}

const EncodedArguments = kernelStruct(
  "btrfs_ioctl_encoded_io_args",
  struct({
    iov: u64,
    iovcnt: u64,
    offset: i64,
    flags: u64,
    length: u64,
    decodedLength: u64,
    decodedOffset: u64,
    compression: u32,
    encryption: u32,
    reserved: fixedBytes(64),
  }),
  { length: "len", decodedLength: "unencoded_len", decodedOffset: "unencoded_offset" },
);
const IoVector = struct({ base: u64, length: u64 });
const ENCODED_WRITE = btrfsIoctl("ENCODED_WRITE", iow, 64, EncodedArguments);

/** The file shows `length` bytes at `offset`, from `decodedOffset` within what `data` decodes to. */
export interface EncodedExtent {
  readonly data: Buffer;
  readonly offset: bigint;
  readonly length: bigint;
  readonly decodedLength: bigint;
  readonly decodedOffset: bigint;
  /** One of `BTRFS_ENCODED_IO_COMPRESSION_*`. */
  readonly compression: number;
}

export function writeEncodedExtent(fd: number, extent: EncodedExtent): void {
  const vector = IoVector.encode({ base: addressOf(extent.data), length: BigInt(extent.data.length) });
  const argument = EncodedArguments.encode({ ...extent, iovcnt: 1n }, vector);
  EncodedArguments.set.iov(argument, 0, addressOf(argument) + BigInt(EncodedArguments.size));
  ENCODED_WRITE.call(fd, argument, "cannot write compressed data");
}
