import { closeSync, mkdtempSync, openSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { FileDevice } from "../device/index.ts";
import { KiB } from "../numbers.ts";
import { attempt } from "../system-error.ts";

/** Twice the largest tree block, so that any item fits. */
export const SPOOL_PAGE = 128 * KiB;
const CACHED_PAGES = 64;

function openTemporaryFile(): FileDevice {
  const name = `a temporary file in ${tmpdir()}`;
  const fd = attempt(`cannot create ${name}`, () => {
    const directory = mkdtempSync(join(tmpdir(), "btrfs-"));
    try {
      return openSync(join(directory, "spool"), "wx+", 0o600);
    } finally {
      rmSync(directory, { recursive: true });
    }
  });
  try {
    return new FileDevice(fd, name);
  } catch (error) {
    closeSync(fd);
    throw error;
  }
}

/** Bytes that are appended now and read later. What is past `memoryLimit` waits in a temporary file. */
export class Spool {
  /** The page being filled. */
  page: Buffer = Buffer.alloc(SPOOL_PAGE);
  private used = 0;
  private fullPages = 0;
  private readonly resident: Buffer[] = [];
  private readonly cached = new Map<number, Buffer>();
  private file: FileDevice | undefined;

  constructor(private readonly memoryLimit: number) {}

  get length(): number {
    return this.fullPages * SPOOL_PAGE + this.used;
  }

  /** Where `size` zero bytes start in `page`. If they do not fit, the rest of the old page stays zero. */
  reserve(size: number): number {
    if (this.used + size > SPOOL_PAGE) this.turnPage();
    this.used += size;
    return this.used - size;
  }

  /** The page that holds `position`. It is valid until another is asked for, or more is reserved. */
  pageAt(position: number): Buffer {
    const index = Math.floor(position / SPOOL_PAGE);
    if (index === this.fullPages) return this.page;
    return this.resident[index] ?? this.cached.get(index) ?? this.load(index);
  }

  close(): void {
    this.file?.close();
  }

  private turnPage(): void {
    if (this.fullPages * SPOOL_PAGE < this.memoryLimit) {
      this.resident.push(this.page);
      this.page = Buffer.alloc(SPOOL_PAGE);
    } else {
      this.file ??= openTemporaryFile();
      const position = this.file.size;
      this.file.resize?.(position + SPOOL_PAGE);
      this.file.write(this.page, position);
      this.page.fill(0);
    }
    this.fullPages++;
    this.used = 0;
  }

  private load(index: number): Buffer {
    const [oldest] = this.cached.size < CACHED_PAGES ? [] : this.cached;
    if (oldest) this.cached.delete(oldest[0]);
    const page = oldest?.[1] ?? Buffer.allocUnsafe(SPOOL_PAGE);
    this.file?.read(page, (index - this.resident.length) * SPOOL_PAGE);
    this.cached.set(index, page);
    return page;
  }
}
