// Seeded histories of file operations, made through the kernel. Few names, so that they are swapped and used again.
import * as fs from "node:fs";
import { dirname, join } from "node:path";
import { cloneRange, fallocate, listXattrs, mknod, punchHole, removeXattr, setXattr } from "@btrfs-toolbox/linux";
import { seededRandom } from "../support/random.ts";

const NAMES = ["a", "b", "c", "d", "e", "with space", "new\nline", "é"];
const SIZES = [1, 100, 2047, 2049, 4096, 5000, 12_288, 70_000, 131_072, 300_001];
const SECTOR = 4096;
/** What the kernel answers when a random operation makes no sense. */
const SENSELESS = /EEXIST|ENOTEMPTY|EISDIR|ENOTDIR|EINVAL|ENOENT/;

const NET_RAW = Buffer.from("0100000200200000000000000000000000000000", "hex");
const ACL = Buffer.from(
  "0200000001000700ffffffff02000500d204000004000500ffffffff10000500ffffffff20000000ffffffff",
  "hex",
);

export function history(top, seed) {
  const random = seededRandom(seed);
  const below = (limit) => Math.floor(random() * limit);
  const pick = (choices) => choices[below(choices.length)];
  let entries = [];
  const any = (test = () => true) => {
    const found = pick(entries.filter(test));
    return found ? join(found.parentPath, found.name) : join(top, "absent", "absent");
  };
  const file = () => any((entry) => entry.isFile());
  const directory = () => (random() < 0.25 ? top : any((entry) => entry.isDirectory()));
  const fileOrDirectory = () => (random() < 0.6 ? file() : directory());
  const place = () => join(directory(), pick(NAMES));
  const bytes = () => {
    const data = Buffer.alloc(pick(SIZES), `${random()} `);
    if (random() < 0.5) for (let at = 0; at + 4 <= data.length; at += 4) data.writeUInt32LE(below(2 ** 32), at);
    return data;
  };
  const offset = () => (random() < 0.6 ? SECTOR * below(40) : below(200_000));
  const opened = (path, action, flags = "r+") => {
    const fd = fs.openSync(path, flags);
    try {
      action(fd, fs.fstatSync(fd).size);
    } finally {
      fs.closeSync(fd);
    }
  };
  const create = () => fs.writeFileSync(place(), bytes(), { flag: "wx" });
  const makeDirectory = () => fs.mkdirSync(place());
  const move = () => fs.renameSync(any(), place());
  const write = () => opened(file(), (fd) => fs.writeSync(fd, bytes(), 0, undefined, offset()));
  const spare = join(top, "spare");

  const operations = [
    ...[create, create, create, makeDirectory, makeDirectory, makeDirectory, move, move, write, write],
    () => fs.appendFileSync(file(), bytes()),
    () => fs.truncateSync(file(), random() < 0.5 ? pick(SIZES) : offset()),
    () => opened(file(), (fd) => punchHole(fd, offset(), pick(SIZES), "punch")),
    () => opened(file(), (fd) => fallocate(fd, below(2), offset(), pick(SIZES), "allocate")),
    () => opened(file(), (fd) => fs.fsyncSync(fd)),
    () => fs.copyFileSync(file(), place(), fs.constants.COPYFILE_FICLONE_FORCE | fs.constants.COPYFILE_EXCL),
    () =>
      opened(file(), (source, size) =>
        opened(file(), (fd) => {
          const from = below(size / SECTOR);
          const length = SECTOR * below(size / SECTOR - from);
          cloneRange({ fd: source, offset: from * SECTOR }, { fd, offset: SECTOR * below(40) }, length, "clone");
        }),
      ),
    () =>
      fs.linkSync(
        any((entry) => !entry.isDirectory()),
        place(),
      ),
    () => fs.symlinkSync(`nowhere/${below(100)}`, place()),
    () => mknod(place(), pick([0o010644, 0o020600, 0o060600, 0o140755]), { major: 240, minor: below(70_000) }),
    () => fs.unlinkSync(any((entry) => !entry.isDirectory())),
    () => random() < 0.3 && fs.rmSync(any(), { recursive: true }),
    function swap() {
      const [one, other] = [any(), any()];
      if (`${one}/`.startsWith(`${other}/`) || `${other}/`.startsWith(`${one}/`)) return;
      fs.renameSync(one, spare);
      fs.renameSync(other, one);
      fs.renameSync(spare, other);
    },
    function turnInsideOut() {
      const inner = any((entry) => entry.isDirectory() && entry.parentPath !== top);
      if (dirname(inner) === top) return;
      fs.renameSync(inner, spare);
      fs.renameSync(dirname(inner), join(spare, `outer${below(1e6)}`));
      fs.renameSync(spare, dirname(inner));
    },
    () => fs.chmodSync(fileOrDirectory(), pick([0o644, 0o755, 0o4755, 0o2750, 0o1777])),
    function changeOwner() {
      const path = any();
      const { mode } = fs.lstatSync(path);
      fs.lchownSync(path, below(3), below(3));
      if (mode & 0o6000) fs.chmodSync(path, mode);
    },
    () => fs.lutimesSync(any(), below(2e9), below(2e9) + 0.5),
    () => setXattr(any(), `trusted.${below(3)}`, bytes().subarray(0, below(300))),
    () => setXattr(file(), "security.capability", NET_RAW),
    () => setXattr(fileOrDirectory(), "btrfs.compression", Buffer.from(pick(["zlib", "lzo", "zstd"]))),
    () => setXattr(fileOrDirectory(), "system.posix_acl_access", ACL),
    () => setXattr(directory(), "system.posix_acl_default", ACL),
    function dropXattr() {
      const path = fileOrDirectory();
      const name = pick(listXattrs(path));
      if (name) removeXattr(path, name);
    },
  ];

  return (count) => {
    for (let done = 0; done < count; done++) {
      entries = fs
        .readdirSync(top, { recursive: true, withFileTypes: true })
        .sort((a, b) => (join(a.parentPath, a.name) < join(b.parentPath, b.name) ? -1 : 1));
      try {
        pick(operations)();
      } catch (error) {
        if (!SENSELESS.test(`${error.code} ${error.errno}`)) throw error;
      }
    }
  };
}
