import { closeSync, fstatSync, readSync } from "node:fs";
import { attempt, BtrfsError, type DataRange, type FileContents } from "@btrfs-toolbox/core";
import { seekData, seekHole } from "@btrfs-toolbox/linux";

const MAX_READ = 2 ** 30;

export function changedError(name: string, how: string): BtrfsError {
  return new BtrfsError("io", `${name} ${how} while it was being copied`);
}

export function contentsInMemory(data: Buffer): FileContents {
  return {
    ranges: () => (data.length > 0 ? [{ offset: 0n, length: data.length }] : []),
    // Node copies from shared memory more quickly with `fill` than with `set`, which goes word by word.
    read: (into, offset) => void into.fill(offset === 0n ? data : data.subarray(Number(offset))),
    close() {},
  };
}

/** The first `size` bytes of an open file. It owns `fd`. */
export class HostFileContents implements FileContents {
  private closed = false;

  constructor(
    readonly fd: number,
    private readonly size: bigint,
    private readonly findHoles: boolean,
    private readonly name: () => string,
  ) {}

  private readonly cannotRead = (): string => `cannot read ${this.name()}`;

  ranges(): Iterable<DataRange> {
    if (this.findHoles) return this.rangesBetweenHoles();
    return this.size === 0n ? [] : [{ offset: 0n, length: Number(this.size) }];
  }

  private *rangesBetweenHoles(): Iterable<DataRange> {
    const { fd, size, cannotRead } = this;
    for (let end = 0n; end < size; ) {
      const offset = seekData(fd, end, cannotRead);
      if (offset === undefined || offset >= size) break;
      const hole = seekHole(fd, offset, cannotRead);
      // A filesystem that cannot seek answers with a position that does not advance.
      const start = offset < end ? end : offset;
      end = hole === undefined || hole <= start || hole > size ? size : hole;
      yield { offset: start, length: Number(end - start) };
    }
    // To a seek, a tail that was cut off looks like a hole.
    if (attempt(cannotRead, () => fstatSync(fd, { bigint: true })).size < size)
      throw changedError(this.name(), "shrank");
  }

  read(into: Buffer, offset: bigint): void {
    for (let done = 0; done < into.length; ) {
      const length = Math.min(into.length - done, MAX_READ);
      const count = attempt(this.cannotRead, () => readSync(this.fd, into, done, length, offset + BigInt(done)));
      if (count === 0) throw changedError(this.name(), "shrank");
      done += count;
    }
  }

  close(): void {
    if (!this.closed) closeSync(this.fd);
    this.closed = true;
  }
}
