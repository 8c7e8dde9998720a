// What the library writes, judged by the kernel and Debian's tools; and what they write, read by it.

import {
  createReadStream,
  createWriteStream,
  lstatSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  writeFileSync,
} from "node:fs";
import { pipeline } from "node:stream/promises";
import { expect, test } from "vitest";
import { E2FSCK, MKE2FS } from "../convert/sources.ts";
import { scratchDirectory } from "../support/cleanup.ts";
import { blankImage, referenceCheck, whileMounted } from "../support/kernel.ts";
import { manifest } from "../support/manifest.ts";
import { describeWith } from "../support/needs.ts";
import { noise } from "../support/random.ts";
import { mustRun, REFERENCE } from "../support/run.ts";
import { plainTree, variedTree } from "../support/trees.ts";
import { library, MiB, madeImage, newPath, opened, slowDevice } from "./support.ts";

const { convert, makeFilesystem, memoryDevice, nameBytes, rollBack } = library;

function saved(device) {
  const [path, bytes] = [newPath(), Buffer.alloc(device.size)];
  device.read(bytes, 0);
  writeFileSync(path, bytes);
  return path;
}

describeWith(["kernel", "reference", "getfattr", "setfacl", MKE2FS], "the library", () => {
  test("builds, changes, sends and receives what the kernel reads back", async () => {
    const [tree, data] = [variedTree(), Buffer.concat([noise(200_000), Buffer.alloc(300_000, "text")])];
    const path = await madeImage({ rootdir: scratchDirectory(), slack: 100 * MiB, checksum: "xxhash" });
    const image = await opened(path);
    await image.transaction(async (change) => {
      await change.createSubvolume("/system");
      await change.put(`${tree}/.`, "/system", { compress: "zstd" });
      await change.mkdir("/a/b", { recursive: true, owner: { uid: 7, gid: 8 } });
      await change.writeFile("/a/b/caf\udce9", data, { mode: 0o4750, compress: "lzo" });
      await change.writeFile("/a/empty", "", { owner: { uid: 1, gid: 2 } });
      await change.symlink(Buffer.from("b/caf\xe9", "latin1"), "/a/link");
      await change.writeFile("/doomed", data);
      await change.remove("/doomed");
      await change.setLabel("from the library");
    });
    await image.snapshot("/system", "/first", { readOnly: true });
    await image.snapshot("/system", "/unwanted", { readOnly: true });
    await image.transaction(async (change) => {
      await change.writeFile("/system/added", data);
      await change.deleteSubvolume("/unwanted");
      await change.setDefaultSubvolume("/system");
    });
    await image.snapshot("/system", "/second", { readOnly: true });
    const [full, step] = [newPath("full"), newPath("step")];
    await pipeline(image.send("/first", { compressedData: true }), createWriteStream(full));
    await pipeline(image.send("/second", { parent: "/first" }), createWriteStream(step));
    const copy = scratchDirectory();
    await expect(image.get("/system/added", path)).rejects.toMatchObject({ code: "busy" });
    await image.get("/first/.", copy);
    await image.close();

    expect(manifest(copy)).toEqual(manifest(tree));
    referenceCheck(path);
    const back = newPath("back");
    const judge = (top) => {
      expect(readdirSync(top)).toEqual(["a", "first", "second", "system"]);
      expect(manifest(`${top}/first`)).toEqual(manifest(tree));
      expect(lstatSync(nameBytes(`${top}/a/b/caf\udce9`))).toMatchObject({ mode: 0o104750, uid: 7, gid: 8 });
      expect(lstatSync(`${top}/a/empty`)).toMatchObject({ mode: 0o100644, uid: 1, gid: 2, size: 0 });
      expect(readlinkSync(`${top}/a/link`, "latin1")).toBe("b/caf\xe9");
      expect(readFileSync(`${top}/a/link`).equals(data)).toBe(true);
      expect(mustRun(REFERENCE.btrfs, ["filesystem", "label", top])).toBe("from the library\n");
      expect(mustRun(REFERENCE.btrfs, ["subvolume", "get-default", top])).toMatch(/path system$/m);
      for (const stream of [full, step]) mustRun(REFERENCE.btrfs, ["receive", "-f", stream, `${top}/a`]);
      expect(manifest(`${top}/a/second`)).toEqual(manifest(`${top}/second`));
      mustRun(REFERENCE.btrfs, ["send", "-f", back, `${top}/second`]);
      return manifest(`${top}/second`);
    };
    const expected = whileMounted(path, judge, { options: ["subvolid=5"] });

    // The kernel's stream, into a mirror of two asynchronous devices.
    const members = [memoryDevice(120 * MiB), memoryDevice(120 * MiB)];
    const devices = members.map((member) => slowDevice(member));
    await makeFilesystem(devices, { data: "raid1" });
    const mirror = await opened(devices);
    expect(await mirror.receive("/", createReadStream(back))).toMatchObject([{ path: "/second", readOnly: true }]);
    await mirror.close();
    const images = members.map(saved);
    referenceCheck(images);
    expect(whileMounted(images, (top) => manifest(`${top}/second`))).toEqual(expected);
  });

  test("sizes a device in memory to an archive from a stream", async () => {
    const [tree, archive, device] = [plainTree(), newPath("files.tgz"), memoryDevice()];
    mustRun("tar", ["--format=pax", "-czf", archive, "-C", tree, "."]);
    const { size } = await makeFilesystem(device, { tar: createReadStream(archive), compress: "zlib", shrink: true });
    expect(device.size).toBe(size);
    const path = saved(device);
    referenceCheck(path);
    expect(whileMounted(path, (top) => manifest(top))).toEqual(manifest(tree));
  });

  test("converts ext4, stops a conversion harmlessly, and rolls one back", async () => {
    const [tree, path] = [plainTree(), blankImage(128 * MiB)];
    mustRun(MKE2FS, ["-q", "-t", "ext4", "-b", "4096", "-L", "old", "-d", tree, path]);
    const inExt = () => {
      mustRun(E2FSCK, ["-fn", path]);
      return whileMounted(path, (top) => manifest(top), { type: "ext4", options: ["ro"] });
    };
    const original = inExt();
    const stop = new AbortController();
    const onProgress = ({ phase }) => phase === "reading trees" && stop.abort();
    await expect(convert(path, { signal: stop.signal, onProgress })).rejects.toMatchObject({ code: "aborted" });
    expect(inExt()).toEqual(original);

    const { uuid } = await convert(path, { copyLabel: true });
    expect(referenceCheck(path)).toContain(uuid);
    expect(await (await opened(path, {})).info()).toMatchObject({ uuid, label: "old" });
    expect(whileMounted(path, (top) => manifest(top, { skip: ["ext2_saved"] }))).toEqual(original);
    await rollBack(path);
    expect(inExt()).toEqual(original);
  });
});
