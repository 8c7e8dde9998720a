import { mkdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { fileExtents, resolvePath } from "@btrfs-toolbox/core";
import { scratchDirectory } from "../support/cleanup.ts";
import { blankImage, blankImages, whileMounted } from "../support/kernel.ts";
import { mustRun, REFERENCE } from "../support/run.ts";

export const MiB = 2 ** 20;
export const shell = (script, cwd) => mustRun("bash", ["-euc", script], { cwd });

export function writeFiles(top, files) {
  for (const [path, contents] of Object.entries(files)) {
    mkdirSync(dirname(join(top, path)), { recursive: true });
    writeFileSync(join(top, path), contents);
  }
  return top;
}

/** An image from Debian's mkfs.btrfs. `files` maps paths to contents, and `script` then runs among them. */
export function imageOf(files, script = "", options = []) {
  const tree = writeFiles(scratchDirectory(), files);
  shell(script, tree);
  const image = blankImage(128 * MiB);
  mustRun(REFERENCE.mkfs, ["-q", "--rootdir", tree, ...options, image]);
  return image;
}

/** Images that `fill(mountPoint)` has had the kernel write. */
export function kernelImages(fill, { count = 1, mkfs = [], options = [] } = {}) {
  const images = blankImages(count, 300 * MiB);
  mustRun(REFERENCE.mkfs, ["-q", ...mkfs, ...images]);
  whileMounted(images, fill, { options });
  return images;
}

export const inodeAt = (filesystem, path) => resolvePath(filesystem, Buffer.from(path), { follow: false }).inode;

/** The logical address of a file's first extent. */
export function dataAddress(filesystem, path) {
  const [{ extent }] = fileExtents(filesystem, resolvePath(filesystem, Buffer.from(path)));
  return extent.diskBytenr;
}

/** A script that makes every kind of file, name and attribute. It needs root. */
export const EVERY_KIND = String.raw`
  mkdir -p dir/empty names shut; seq 60000 > dir/text; echo tiny > inline; : > nothing
  for name in $'new\nline' $'latin1-\xe9' 'é 日本' "$(printf 'n%.0s' {1..255})" "$(printf '\xff%.0s' {1..120})"; do echo x > "names/$name"; done
  for codec in zlib lzo zstd; do : > $codec; setfattr -n btrfs.compression -v $codec $codec; seq 50000 >> $codec; done
  sync .; echo middle | dd of=zstd bs=1 seek=70000 conv=notrunc status=none
  cp --reflink dir/text reflink; fallocate -l 100K preallocated
  truncate -s 9M hole; echo end | dd of=sparse bs=1 seek=5000001 status=none; echo head > tail-hole; truncate -s 3M tail-hole
  echo linked > shut/first; ln shut/first second; chmod 0 shut
  ln -s dir to-dir; ln -s /no/such dangling; ln -s "$(printf 't%.0s' {1..300})" long; ln -s loop loop
  mkfifo fifo; mknod char c 240 3; mknod block b 4000 70000
  echo s > setuid; chown 70000:4000000000 setuid; chmod 4755 setuid; chown -h 5:6 dangling
  setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 setuid
  setfattr -n user.binary -v 0x000aff3d inline; setfattr -n user.empty inline; setfattr -h -n trusted.t -v t dangling
  setfacl -m u:1234:rx inline; setfacl -d -m g:77:rwx dir
  touch -d '1960-01-01 00:00:00' nothing; touch -d '2300-01-01 00:00:00.000000001' hole
  ${REFERENCE.btrfs} -q subvolume create dir/nested; echo deep > dir/nested/file
`;
