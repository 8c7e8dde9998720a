// The rows of the table. `sides` gives our side and then what it is compared with; `most` is the ratio to stay under.
import * as side from "./sides.ts";
import { ours, reference } from "./sides.ts";
import { comb, GiB, largeFiles, smallFiles } from "./workloads.ts";

const both = (make) => () => [make(ours), make(reference)];
const smallImage = () => side.imageOf(reference, smallFiles());
const largeImage = () => side.imageOf(reference, largeFiles());
const ownImage = (tree) => side.imageOf(ours, tree);

const transfers = Object.entries({ small: smallFiles, large: largeFiles }).flatMap(([size, tree]) =>
  Object.entries({ send: side.send, receive: side.receive }).flatMap(([verb, make]) => [
    { name: `${verb}-${size}`, needsRoot: true, sides: both((tools) => make(tools, tree())) },
    {
      name: `${verb}-${size}-image`,
      needsRoot: true,
      against: "reference, mounted",
      sides: () => [make(ours, tree(), false), make(reference, tree())],
    },
  ]),
);

const speed = [
  { name: "mkfs-small", most: 0.33, sides: both((tools) => side.mkfs(tools, smallFiles())) },
  { name: "mkfs-large", most: 1, sides: both((tools) => side.mkfs(tools, largeFiles())) },
  {
    name: "mkfs-large-cp",
    against: "cp",
    most: 1.25,
    sides: () => [side.mkfs(ours, largeFiles()), side.copy(largeFiles())],
  },
  {
    name: "mkfs-zstd",
    against: "zstd -3 -T1",
    most: 0.8,
    sides: () => [side.mkfs(ours, largeFiles(), ["--compress", "zstd"]), side.zstd(largeFiles())],
  },
  { name: "convert-small", most: 0.4, sides: both((tools) => side.convert(tools, smallFiles())) },
  { name: "check-small", most: 1, sides: both((tools) => side.check(tools, smallImage())) },
  { name: "check-data", most: 1.2, sides: both((tools) => side.check(tools, largeImage(), "--check-data-csum")) },
  { name: "restore-small", most: 0.7, sides: both((tools) => side.restore(tools, smallImage(), smallFiles())) },
  { name: "dump-tree", most: 1, sides: both((tools) => side.dumpTree(tools, smallImage())) },
  { name: "dump-super", against: "node -e 0", most: 2.5, sides: () => [side.dumpSuper(smallImage()), side.emptyNode] },
  {
    name: "balance-large",
    against: "cp",
    most: 2,
    sides: () => [side.move(ownImage(largeFiles()), largeFiles()), side.copy(largeFiles())],
  },
  ...transfers,
];

/** A job at its full size against the same at a tenth. */
const tenfold = (name, size, make) => ({
  name,
  against: "a tenth of it",
  most: 12,
  sides: () => [make(size), make(size / 10)],
});

const wide = (count) => smallFiles(count, count);
const shapes = { wide: [500_000, wide], extents: [500_000, comb], million: [1_000_000, smallFiles] };

const scale = [
  {
    name: "check-snapshots",
    against: "one snapshot",
    most: 2,
    sides: () => [200, 1].map((count) => side.check(ours, side.withSnapshots(ownImage(smallFiles()), count))),
  },
  {
    name: "mkfs-64TiB",
    against: "16 GiB",
    sides: () => [side.mkfs(ours, undefined, [], 64 * 1024 * GiB), side.mkfs(ours)],
  },
  tenfold("mkfs-5GiB", 5 * GiB, (size) => side.mkfs(ours, largeFiles(size))),
  ...Object.entries(shapes).flatMap(([shape, [size, tree]]) => [
    tenfold(`mkfs-${shape}`, size, (count) => side.mkfs(ours, tree(count))),
    tenfold(`check-${shape}`, size, (count) => side.check(ours, ownImage(tree(count)))),
  ]),
  tenfold("convert-million", 1_000_000, (count) => side.convert(ours, smallFiles(count), count * 1.2)),
].map((job) => ({ ...job, isLarge: true }));

export const GROUPS = { speed, scale };
