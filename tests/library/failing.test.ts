// Throws, aborts, failing devices and misuse.

import { createReadStream, existsSync, readdirSync, writeFileSync } from "node:fs";
import { Readable } from "node:stream";
import { buffer } from "node:stream/consumers";
import { beforeAll, describe, expect, test } from "vitest";
import { scratchDirectory } from "../support/cleanup.ts";
import { noise } from "../support/random.ts";
import { run } from "../support/run.ts";
import { plainTree } from "../support/trees.ts";
import {
  digest,
  expectCode,
  LIBRARY,
  library,
  MiB,
  madeImage,
  newPath,
  opened,
  slowDevice,
  stateOf,
} from "./support.ts";

const { convert, formatBalanceFilter, makeFilesystem, memoryDevice, nameBytes, open, parseBalanceFilter, rollBack } =
  library;
const DATA = noise(3 * MiB);
let tree = "";

beforeAll(() => {
  tree = plainTree(20);
  writeFileSync(`${tree}/data`, DATA);
});

/** In memory, with a read-only snapshot. `expectUnchanged` also asks a second opening, which has nothing cached. */
async function specimen(wrap = (device) => device) {
  const device = memoryDevice();
  await makeFilesystem(device, { rootdir: tree, slack: 30 * MiB });
  const image = await opened(wrap(device));
  await image.snapshot("/", "/snap", { readOnly: true });
  const before = await stateOf(image);
  async function expectUnchanged() {
    const fresh = await opened(device, {});
    for (const one of [fresh, image]) expect(await stateOf(one)).toEqual(before);
    expect((await fresh.check({ checkData: true })).findings).toEqual([]);
  }
  return { device, image, expectUnchanged };
}

describe("a transaction", () => {
  test("changes nothing if its action throws, or a change fails, even unnoticed", async () => {
    const { image, expectUnchanged } = await specimen();
    const mine = new Error("mine");
    const failing = (last) =>
      image.transaction(async (change) => {
        await change.remove("/data");
        await change.put(tree, "/copy");
        await change.createSubvolume("/new");
        await change.deleteSubvolume("/snap");
        await change.setLabel("new");
        expect((await image.readFile("/copy/data")).equals(DATA)).toBe(true);
        await last(change);
      });
    await expect(failing(() => Promise.reject(mine))).rejects.toBe(mine);
    await expectCode(
      failing((change) => change.mkdir("/new").catch(() => {})),
      "exists",
    );
    await expectCode(
      failing((change) => void [change.remove("/absent"), change.mkdir("/later")]),
      "not-found",
    );
    await expectCode(
      failing((change) => void change.mkdir(7)),
      "invalid-argument",
    );
    await expectCode(
      failing((change) => change.writeFile("/huge", Buffer.alloc(80 * MiB, 1))),
      "no-space",
    );
    await expectUnchanged();

    const kept = [];
    const result = await image.transaction((change) => {
      kept.push(change);
      change.writeFile("/unawaited", "there");
      change.remove("/absent", { force: true });
      return 42;
    });
    expect([result, String(await image.readFile("/unawaited"))]).toEqual([42, "there"]);
    await expectCode(kept[0].mkdir("/late"), "closed");
  });

  test("does not commit on the way through a removal that is short of room", async () => {
    const [rootdir, device] = [scratchDirectory(), memoryDevice()];
    for (let index = 0; index < 5000; index++) writeFileSync(`${rootdir}/${index}`, DATA.subarray(0, 2000));
    await makeFilesystem(device, { rootdir, shrink: true });
    const image = await opened(device);
    await image.snapshot("/", "/snap");
    const before = await image.info();
    const removing = image.transaction(async (change) => {
      for (let index = 0; index < 5000; index += 7) await change.remove(`/${index}`);
      throw new library.BtrfsError("no-space", "or so it would be");
    });
    await expectCode(removing, "no-space");
    expect(await (await opened(device, {})).info()).toEqual(before);
  });

  test("is the last once a device has failed, which leaves the old state or the new", async () => {
    const labels = new Set();
    for (let failAt = 1; failAt <= 3; failAt++) {
      const broken = new Error("cable pulled");
      let flushesLeft = Infinity;
      const fail = (method) => {
        if (method === "flush" && --flushesLeft === 0) throw broken;
      };
      const { device, image } = await specimen((inner) => slowDevice(inner, fail));
      flushesLeft = failAt;
      const relabel = () => image.transaction((change) => change.setLabel("new"));
      expect((await expectCode(relabel(), "io", "cannot flush slow: cable pulled")).cause).toBe(broken);
      await expectCode(relabel(), "io", "open it again");
      const fresh = await opened(device, {});
      expect((await fresh.check()).findings).toEqual([]);
      labels.add((await fresh.info()).label);
    }
    expect([...labels]).toEqual(["", "new"]);
  });
});

describe("a signal", () => {
  const jobsOn = (image, stream) => ({
    list: (job) => image.list("/", { recursive: true, ...job }),
    get: (job) => image.get("/", newPath(), job),
    check: (job) => image.check({ checkData: true, ...job }),
    send: (job) => buffer(image.send("/snap", job)),
    receive: (job) => image.receive("/", stream, job),
    transaction: (job) => image.transaction((change) => change.put(tree, "/copy"), job),
  });

  test("stops every job, before it starts or at its first report, and so does a throw from the report", async () => {
    const { image, expectUnchanged } = await specimen();
    const other = await specimen();
    await other.image.snapshot("/", "/other", { readOnly: true });
    const absent = newPath();
    const jobs = {
      ...jobsOn(image, await buffer(other.image.send("/other"))),
      make: (job) => makeFilesystem(absent, { rootdir: tree, ...job }),
    };
    for (const [name, job] of Object.entries(jobs)) {
      const [stop, mine] = [new AbortController(), new Error(name)];
      const stopped = await expectCode(job({ signal: stop.signal, onProgress: () => stop.abort(mine) }), "aborted");
      expect(stopped.cause).toBe(mine);
      await expectCode(job({ signal: stop.signal }), "aborted", "before");
      const onProgress = () => {
        throw mine;
      };
      await expect(job({ onProgress })).rejects.toBe(mine);
    }
    expect(existsSync(absent)).toBe(false);
    await expectUnchanged();
  });

  test("from a timer stops a job that would never end", async () => {
    const rootdir = scratchDirectory();
    // Each piece of the stream is the same archive member, without the end marker.
    writeFileSync(`${rootdir}/file`, DATA.subarray(0, 512));
    const member = run("tar", ["--format=ustar", "-c", "file"], { cwd: rootdir }).bytes.subarray(0, 1024);
    const tar = (async function* () {
      for (;;) yield member;
    })();
    const path = newPath();
    await expectCode(makeFilesystem(path, { tar, signal: AbortSignal.timeout(200) }), "aborted");
    expect(existsSync(path)).toBe(false);
  });

  test("stops a receive whose stream has stalled, and so does closing", async () => {
    const [{ image, expectUnchanged }, other] = [await specimen(), await specimen()];
    await other.image.snapshot("/", "/other", { readOnly: true });
    const half = (await buffer(other.image.send("/other"))).subarray(0, 2 * MiB);
    const stalling = (onStall) =>
      (async function* () {
        yield half;
        onStall();
        await new Promise(() => {});
      })();
    const stop = new AbortController();
    await expectCode(
      image.receive(
        "/",
        stalling(() => setTimeout(() => stop.abort(), 10)),
        { signal: stop.signal },
      ),
      "aborted",
    );
    await expectCode(image.receive("/", half), "damaged");
    await expectCode(image.receive("/", createReadStream("/absent/stream")), "io", "ENOENT");
    await expectCode(image.receive("/", Readable.from(["text"])), "invalid-argument");
    await expectUnchanged();
    await expectCode(
      image.receive(
        "/",
        stalling(() => image.close()),
      ),
      "aborted",
    );
  });
});

test("what would wait for itself is busy, and an abandoned stream frees the image", async () => {
  const { device, image, expectUnchanged } = await specimen();
  await expectCode(
    image.transaction(() => image.transaction(() => {})),
    "busy",
  );
  await expectCode(
    image.transaction(() => image.check()),
    "busy",
  );
  await expectCode(image.receive("/", image.send("/snap")), "busy");
  for await (const _ of image.send("/snap")) {
    await expectCode(image.info(), "busy", "send");
    break;
  }
  await expectUnchanged();
  await expectCode(open(device, { writable: true }), "busy");
  await expectCode(makeFilesystem(device, { force: true }), "busy");

  const pieces = image.createReadStream("/data")[Symbol.asyncIterator]();
  await pieces.next();
  await image.transaction((change) => change.writeFile("/data", Buffer.alloc(3 * MiB)));
  await expectCode(buffer({ [Symbol.asyncIterator]: () => pieces }), "busy", "was changed");
});

test("a closed image refuses every call, and has let go of its file", async () => {
  const path = await madeImage();
  const [before, descriptors] = [digest(path), () => readdirSync("/proc/self/fd").length];
  const image = await opened(path);
  await expectCode(open(path, { writable: true }), "busy");
  const held = descriptors();
  await expectCode(
    image.transaction(async (change) => {
      await change.mkdir("/new");
      await image.close();
    }),
    "closed",
  );
  expect(descriptors()).toBeLessThan(held);
  const valid = {
    snapshot: ["/", "/x"],
    get: ["/", "x"],
    receive: ["/", DATA],
    transaction: [() => {}],
    info: [],
    check: [],
  };
  for (const method of Object.keys(image).filter((name) => name !== "close")) {
    const result = image[method](...(valid[method] ?? ["/"]));
    await expectCode(result instanceof Readable ? buffer(result) : result, "closed");
  }
  await image.close();
  await expectCode(
    (await opened(path, {})).transaction(() => {}),
    "read-only",
  );
  await opened(path);
  expect(digest(path)).toBe(before);
});

test("bad arguments are coded errors that say which, and change nothing", async () => {
  const { image, expectUnchanged } = await specimen();
  const [absent, directory] = [newPath(), scratchDirectory()];
  const within =
    (method) =>
    (...args) =>
      image.transaction((change) => change[method](...args));
  const calls = [
    [open, absent, {}],
    [makeFilesystem, absent, {}],
    [convert, absent, {}],
    [rollBack, absent, {}],
    [image.stat, "/", {}],
    [image.list, "/", {}],
    [image.xattrs, "/"],
    [image.readFile, "/data"],
    [image.createReadStream, "/data", {}],
    [image.get, "/", directory, {}],
    [image.check, {}],
    [image.send, "/snap", {}],
    [image.receive, "/", DATA, {}],
    [image.snapshot, "/", "/x", {}],
    [image.transaction, () => {}, {}],
    [within("put"), tree, "/x", {}],
    [within("writeFile"), "/x", "", {}],
    [within("symlink"), "a", "/x", {}],
    [within("mkdir"), "/x", {}],
    [within("remove"), "/data", {}],
    [within("createSubvolume"), "/x"],
    [within("deleteSubvolume"), "/snap"],
    [within("setDefaultSubvolume"), "/snap"],
    [within("setLabel"), ""],
    [parseBalanceFilter, ""],
    [formatBalanceFilter, {}],
    [nameBytes, ""],
    [memoryDevice, 0],
  ];
  for (const [call, ...args] of calls) {
    for (const index of args.keys()) {
      for (const junk of [null, -1.5, 1n, true, Symbol(), [[]], { dryrun: true }])
        await expectCode(() => call(...args.with(index, junk)), "invalid-argument");
    }
  }
  const making = (options) => makeFilesystem(absent, { rootdir: tree, ...options });
  for (const [action, message] of [
    [() => open(), "devices must be"],
    [() => open([]), "must not be empty"],
    [() => open({ read() {}, size: "big" }), "devices.size"],
    [() => image.stat("a\0b"), "zero byte"],
    [() => image.stat("\ud800"), "surrogate"],
    [() => image.check({ signal: {} }), "options.signal"],
    [() => image.send("/snap", { protocol: 3 }), "options.protocol"],
    [() => buffer(image.send("/")), "not read-only"],
    [() => image.snapshot("/data", "/x"), "not a subvolume"],
    [() => making({ dryrun: true }), "unknown key 'dryrun'"],
    [() => making({ owner: { uid: 0 } }), "options.owner.gid"],
    [() => making({ subvolumes: [{}] }), "options.subvolumes[0].path"],
    [() => making({ data: "raid7" }), "raid7"],
    [() => making({ slack: "1G" }), "options.slack"],
    [() => within("writeFile")("/x", "", { mode: 0o100644 }), "options.mode"],
    [() => within("writeFile")("/x/", ""), "Is a directory"],
    [() => within("writeFile")("/x", "", { compress: "zstd:99" }), "99"],
    [() => within("symlink")("x".repeat(5000), "/x"), "5000 bytes"],
    [() => within("setLabel")("x".repeat(256)), "256 bytes"],
    [() => formatBalanceFilter({ usage: 200 }), "usage"],
  ])
    await expectCode(action, "invalid-argument", message);
  await expectCode(open(absent), "not-found");
  await expectCode(within("put")(absent, "/x"), "not-found");
  await expectCode(within("writeFile")("/snap/x", ""), "read-only");
  expect([existsSync(absent), readdirSync(directory)]).toEqual([false, []]);
  await expectUnchanged();
});

test("it prints nothing, and what is forgotten does not keep the process alive", () => {
  const program = `import { makeFilesystem, open } from ${JSON.stringify(LIBRARY)};
    const [, path, rootdir] = process.argv;
    await makeFilesystem(path, { rootdir, slack: 2 ** 20, data: "dup", metadata: "single" });
    const image = await open(path, { writable: true });
    await image.snapshot("/", "/snap", { readOnly: true });
    await image.get("/snap", path + ".copy");
    await image.send("/snap")[Symbol.asyncIterator]().next();
    process.exitCode = 7;`;
  const result = run(process.execPath, ["--input-type=module", "-e", program, newPath(), tree], { timeout: 60_000 });
  expect(result).toMatchObject({ status: 7, stdout: "", stderr: "" });
});
