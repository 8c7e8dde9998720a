import { alignDown, alignUp, FileDevice, KiB, MiB, requireWithin, ZoneTable } from "@btrfs-toolbox/core";
import { addressOf, bypassPageCache, manageZone, reportZones } from "@btrfs-toolbox/linux";

/** No page and no block is larger. */
const MEMORY_ALIGNMENT = 64 * KiB;

/** A host-managed drive. The page cache would reorder its writes, so all I/O is direct, through aligned memory. */
export class ZonedDevice extends FileDevice {
  override readonly zones: ZoneTable;
  private readonly aligned: Buffer;

  constructor(
    fd: number,
    name: string,
    zoneSize: number,
    private readonly blockSize: number,
    maxActive?: number,
  ) {
    super(fd, name);
    bypassPageCache(fd, `cannot use ${name} with direct I/O`);
    const memory = Buffer.allocUnsafeSlow(MiB + MEMORY_ALIGNMENT);
    const skipped = MEMORY_ALIGNMENT - Number(addressOf(memory) % BigInt(MEMORY_ALIGNMENT));
    this.aligned = memory.subarray(skipped, skipped + MiB);
    const manage = (action: "reset" | "finish") => (start: number) => {
      const what = `cannot ${action} the zone of ${name} at byte ${start}`;
      manageZone(fd, action, start, Math.min(zoneSize, this.size - start), what);
    };
    this.zones = new ZoneTable(
      name,
      zoneSize,
      {
        report: (start) => reportZones(fd, start, `cannot list the zones of ${name}`),
        reset: manage("reset"),
        finish: manage("finish"),
      },
      maxActive,
    );
  }

  override read(into: Uint8Array, position: number): void {
    requireWithin(this, position, into.length);
    this.inBlocks(into, position, (part, blocks, start, within) => {
      super.read(blocks, start);
      blocks.copy(part, 0, within);
    });
  }

  override write(data: Uint8Array, position: number): void {
    requireWithin(this, position, data.length);
    this.zones.write(data, position, (inZone, at) =>
      this.inBlocks(inZone, at, (part, blocks, start, within) => {
        if (part.length < blocks.length) super.read(blocks, start);
        blocks.set(part, within);
        super.write(blocks, start);
      }),
    );
  }

  /** Gives each part of `bytes` with aligned memory for the whole blocks around it. */
  private inBlocks(
    bytes: Uint8Array,
    position: number,
    visit: (part: Uint8Array, blocks: Buffer, start: number, within: number) => void,
  ): void {
    for (let done = 0; done < bytes.length; ) {
      const start = alignDown(position + done, this.blockSize);
      const within = position + done - start;
      const part = bytes.subarray(done, done + this.aligned.length - within);
      visit(part, this.aligned.subarray(0, alignUp(within + part.length, this.blockSize)), start, within);
      done += part.length;
    }
  }
}
