// The image that is open on this thread, and its transaction.
import {
  BtrfsError,
  type Device,
  type Filesystem,
  type JobOptions,
  openFilesystem,
  requireWritable,
  sliceDevice,
  Transaction,
} from "@btrfs-toolbox/core";
import { type ImageOptions, openImageDevices, selectPartition } from "@btrfs-toolbox/host";
import { pace, requireUnaborted, startJob } from "./caller.ts";
import { applyChange, type Change } from "./changes.ts";
import { borrow, type Storage } from "./lent-device.ts";

/** It never commits on the way to get room back: the caller was promised all or nothing. */
class WholeTransaction extends Transaction {
  readonly isDue = pace();

  override get wantsCommit(): boolean {
    return false;
  }
}

export class Session {
  /** Grows with everything that may change a file. */
  version = 0;
  private transaction?: WholeTransaction;

  private constructor(
    readonly filesystem: Filesystem,
    private readonly state: { readonly writable?: boolean; failedDevice?: string },
  ) {}

  static async open(storage: readonly Storage[], options: ImageOptions): Promise<Session> {
    const state: Session["state"] = { writable: options.writable };
    const wrap = (device: Device): Device => {
      const noting = (action: () => void): void => {
        try {
          action();
        } catch (error) {
          state.failedDevice = device.name;
          throw error;
        }
      };
      return {
        ...sliceDevice(device, 0),
        write: (data, position) => noting(() => device.write(data, position)),
        flush: () => noting(() => device.flush()),
      };
    };
    const lent = storage.flatMap((one) => (Buffer.isBuffer(one) ? [] : [wrap(selectPartition(borrow(one), options))]));
    const paths = storage.filter((one) => Buffer.isBuffer(one));
    const { devices, searchMembers } = openImageDevices(paths, { ...options, wrap, sparesSeeds: true });
    const filesystem = await openFilesystem([...devices, ...lent], { searchMembers });
    try {
      if (options.writable) requireWritable(filesystem);
    } catch (error) {
      filesystem.close();
      throw error;
    }
    return new Session(filesystem, state);
  }

  /** The filesystem, for something that changes it. */
  changing(): Filesystem {
    const { filesystem, state } = this;
    if (!state.writable) throw new BtrfsError("read-only", `${filesystem.name} was not opened as writable`);
    // A commit that failed may have reached the device all the same. Going on from the one before would overwrite it.
    if (state.failedDevice) throw new BtrfsError("io", `writing ${state.failedDevice} has failed; open it again`);
    this.version++;
    return filesystem;
  }

  /** For the checker, which reports damage itself: read afresh, with nothing cached. It need not be closed. */
  reopen(): Promise<Filesystem> {
    return openFilesystem(
      this.filesystem.members.map(({ device }) => ({ ...device, close() {} })),
      { onChunkDamage() {} },
    );
  }

  begin(job: JobOptions): void {
    requireUnaborted(job);
    this.transaction = new WholeTransaction(this.changing());
  }

  change(change: Change, job: JobOptions): void {
    this.step((transaction) => {
      applyChange(transaction, change, startJob(job, transaction.isDue));
      transaction.breathe();
    });
  }

  commit(job: JobOptions): void {
    this.step((transaction) => {
      requireUnaborted(job);
      transaction.commit();
    });
    this.transaction = undefined;
  }

  abort(): void {
    if (this.transaction) this.version++;
    this.transaction?.abort();
    this.transaction = undefined;
  }

  close(): void {
    try {
      this.abort();
    } finally {
      this.filesystem.close();
    }
  }

  private step(action: (transaction: WholeTransaction) => void): void {
    if (!this.transaction) throw new BtrfsError("aborted", "an earlier change of the transaction failed");
    this.version++;
    try {
      action(this.transaction);
    } catch (error) {
      this.abort();
      throw error;
    }
  }
}
