// Where btrfs-progs keeps the state of scrubs: a file for each filesystem, and a socket while one runs.
import { chmodSync, existsSync, mkdirSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { attempt, compareBigints, errnoOf, type Uuid } from "@btrfs-toolbox/core";
import { COUNTER_NAMES, noCounts, type ScrubRecord } from "./record.ts";

const DIRECTORY = "/var/lib/btrfs";
const HEADER = "scrub status:1";
/** Those that btrfs-progs stores. */
const STORED_COUNTERS = COUNTER_NAMES.filter((name) => name !== "unverified_errors");
const ANSWER_TIMEOUT_MS = 3000;

const statusPath = (fsid: Uuid): string => `${DIRECTORY}/scrub.status.${fsid}`;
const socketPath = (fsid: Uuid): string => `${DIRECTORY}/scrub.progress.${fsid}`;

function formatRecords(fsid: Uuid, records: readonly ScrubRecord[]): string {
  const lines = records
    .toSorted((a, b) => compareBigints(a.devid, b.devid))
    .map(({ devid, counters, started, resumed, duration, canceled, finished }) => {
      const state = { t_start: started, t_resumed: resumed, duration, canceled: +canceled, finished: +finished };
      const fields = [...STORED_COUNTERS.map((name) => [name, counters[name]]), ...Object.entries(state)];
      return [[fsid, devid], ...fields].map((field) => field.join(":")).join("|");
    });
  return `${[HEADER, ...lines].join("\n")}\n`;
}

/** A line that is damaged, or of another filesystem, is passed over. */
function parseRecords(fsid: Uuid, text: string): ScrubRecord[] {
  const [header, ...lines] = text.split("\n");
  return (header === HEADER ? lines : []).flatMap((line) => {
    const [, owner, devid = "", rest = ""] = /^([\da-f-]+):(\d+)((?:\|\w+:\d+)+)$/.exec(line) ?? [];
    const fields = new Map(rest.split("|").map((field) => field.split(":") as [string, string]));
    if (owner !== fsid || !fields.has("finished")) return [];
    const number = (name: string): number => Number(fields.get(name) ?? 0);
    const counters = noCounts();
    for (const name of STORED_COUNTERS) counters[name] = number(name);
    return {
      devid: BigInt(devid),
      counters,
      started: number("t_start"),
      resumed: number("t_resumed"),
      duration: number("duration"),
      canceled: number("canceled") !== 0,
      finished: number("finished") !== 0,
    };
  });
}

export function readRecords(fsid: Uuid): ScrubRecord[] {
  const path = statusPath(fsid);
  const what = `cannot read ${path}${process.geteuid?.() === 0 ? "" : " (root is needed)"}`;
  return existsSync(path)
    ? parseRecords(
        fsid,
        attempt(what, () => readFileSync(path, "latin1")),
      )
    : [];
}

export function writeRecords(fsid: Uuid, records: readonly ScrubRecord[]): void {
  const path = statusPath(fsid);
  attempt(`cannot write ${path}`, () => {
    mkdirSync(DIRECTORY, { recursive: true });
    writeFileSync(`${path}_tmp`, formatRecords(fsid, records), { mode: 0o600, flush: true });
    renameSync(`${path}_tmp`, path);
  });
}

/** What the process that is scrubbing says now. Undefined when there is none. */
export function askLiveRecords(fsid: Uuid): Promise<ScrubRecord[] | undefined> {
  return new Promise((resolve) => {
    let text = "";
    const socket = connect(socketPath(fsid)).setEncoding("latin1");
    socket.setTimeout(ANSWER_TIMEOUT_MS, () => socket.destroy());
    socket.on("data", (part) => {
      text += part;
    });
    socket.on("error", () => resolve(undefined));
    socket.on("close", () => resolve(text === "" ? undefined : parseRecords(fsid, text)));
  });
}

/** Answers `askLiveRecords` until the function that it gives is called. It takes the place of any other server. */
export async function serveLiveRecords(fsid: Uuid, current: () => readonly ScrubRecord[]): Promise<() => void> {
  const path = socketPath(fsid);
  const server = createServer((socket) => socket.on("error", () => {}).end(formatRecords(fsid, current())));
  try {
    rmSync(path, { force: true });
    await new Promise<void>((resolve, reject) => server.on("error", reject).listen(path, resolve));
    chmodSync(path, 0o600);
  } catch (error) {
    // Readers fall back on the file.
    if (errnoOf(error) === undefined) throw error;
  }
  return () => server.close();
}
