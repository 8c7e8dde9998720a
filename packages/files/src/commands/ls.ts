import { command, flag, formatTime, path, readImage, zeroOrMore } from "@btrfs-toolbox/command";
import { BtrfsError, type Filesystem, showName } from "@btrfs-toolbox/core";
import { type FileInfo, type Listing, type ListOptions, listFiles } from "../list.ts";

const TYPE_LETTERS: Readonly<Record<FileInfo["type"], string>> = {
  file: "-",
  directory: "d",
  symlink: "l",
  "character-device": "c",
  "block-device": "b",
  fifo: "p",
  socket: "s",
};

function modeText({ type, mode }: FileInfo): string {
  const triples = ["xSs", "xSs", "xTt"].map((letters, index) => {
    const bits = mode >> (6 - 3 * index);
    const isSpecial = (mode >> (11 - index)) & 1;
    return `${bits & 4 ? "r" : "-"}${bits & 2 ? "w" : "-"}${`-${letters}`[(bits & 1) + 2 * isSpecial]}`;
  });
  return TYPE_LETTERS[type] + triples.join("");
}

function longLines(files: readonly FileInfo[], nameOf: (file: FileInfo) => string): string[] {
  const numbers = files.map(({ links, uid, gid, size, device }) =>
    [links, uid, gid, device ? `${device.major}, ${device.minor}` : size].map(String),
  );
  const widths = [0, 1, 2, 3].map((column) =>
    numbers.reduce((most, row) => Math.max(most, row[column]?.length ?? 0), 0),
  );
  return files.map((file, index) => {
    const aligned = numbers[index]?.map((text, column) => text.padStart(widths[column] ?? 0)) ?? [];
    const name = nameOf(file) + (file.target ? ` -> ${showName(file.target)}` : "");
    return [modeText(file), ...aligned, formatTime(file.mtime.seconds, "%F %T"), name].join(" ");
  });
}

function* listAll(filesystem: Filesystem, paths: Buffer[], options: Required<ListOptions>): Generator<Listing, void> {
  for (const one of paths) {
    try {
      yield* listFiles(filesystem, one, options);
    } catch (error) {
      if (!(error instanceof BtrfsError)) throw error;
      options.onError(error);
    }
  }
}

function* filesOf(listings: Iterable<Listing>): Generator<FileInfo, void> {
  for (const { files } of listings) yield* files;
}

function* linesOf(listings: Iterable<Listing>, long: boolean, titled: boolean): Generator<string, void> {
  let previous: Listing | undefined;
  for (const listing of listings) {
    const { directory, files } = listing;
    if (previous && (directory || previous.directory)) yield "";
    if (directory && titled) yield `${showName(directory)}:`;
    const nameOf = (file: FileInfo): string => showName(directory ? file.name : file.path);
    yield* long ? longLines(files, nameOf) : files.map(nameOf);
    previous = listing;
  }
}

export const ls = command({
  name: "ls",
  summary: "List files in an unmounted filesystem",
  description: "Paths start at the top-level subvolume, which is listed if none is given. Hidden files are shown.",
  added: true,
  supports: ["json", "image"],
  operands: { paths: zeroOrMore(path, "path") },
  options: {
    long: flag("l|long", "also show mode, links, owner, group, size and time of change"),
    recursive: flag("R|recursive", "also list the directories and subvolumes below"),
    all: flag("a|all", "show hidden files, as is done anyway").hidden(),
  },
  async run({ paths, long, recursive }, context) {
    let status = 0;
    const onError = (error: BtrfsError): void => {
      context.error(error);
      status = 1;
    };
    await readImage(context, {}, (filesystem) => {
      const listings = listAll(filesystem, paths.length > 0 ? paths : [Buffer.from("/")], {
        recursive,
        follow: !long,
        onError,
      });
      context.report(filesOf(listings), () => linesOf(listings, long, recursive || paths.length > 1), "files");
    });
    return status;
  },
});
