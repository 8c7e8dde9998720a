import { createHash } from "node:crypto";
import { readFileSync, statSync, writeFileSync } from "node:fs";
import { openDevice, undo } from "@btrfs-toolbox/host";
import { expect, test } from "vitest";
import { inProcess } from "../support/in-process.ts";
import { mount, referenceCheck, whileMounted } from "../support/kernel.ts";
import { manifest } from "../support/manifest.ts";
import { describeWith } from "../support/needs.ts";
import { forEachPowerCut, recordWrites } from "../support/power-cut.ts";
import { REFERENCE, run } from "../support/run.ts";
import { json, MiB, newImages, OVER_QUOTA, ours, refused, theirs, writeRandom } from "./support.ts";

const digest = (image) => createHash("sha1").update(readFileSync(image)).digest("hex");
const pathsIn = (listing) => listing.match(/(?<= path ).*/g) ?? [];

/** A filesystem that the kernel has written: /home with files, and /home/nested. */
function usedImage() {
  const [image] = newImages({ size: 128 * MiB });
  whileMounted(image, (m) => {
    theirs(`sub create ${m}/home`);
    theirs(`sub create ${m}/home/nested`);
    for (let index = 0; index < 200; index++) writeRandom(`${m}/home/dir/${index}`, index * 100);
  });
  return image;
}

describeWith(["kernel", "reference"], "an image", () => {
  test("gets subvolumes, snapshots, properties and a label that the kernel accepts", async () => {
    const image = usedImage();
    const i = `--image ${image}`;
    expect(await ours(`${i} sub create -p /a/b top`)).toBe("Create subvolume '/a/b'\nCreate subvolume './top'\n");
    expect(await ours(`${i} sub snap -r /home /a`)).toBe("Create readonly snapshot of '/home' in '/a/home'\n");
    await ours(`${i} sub snap /a/home /top/copy`);
    await ours(`${i} sub set-default /top`);
    await ours(`${i} property set /top/copy/dir compression zstd`);
    await ours(`${i} property set /top/copy/dir/7 compression none`);
    await ours(`${i} property set /a/b ro true`);
    await ours(`fi label ${image} first`);
    expect(await ours(`property get -t d ${image}`)).toBe("label=first\n");
    await ours(`${i} fi label / second`);
    expect(await ours(`${i} property get /`)).toBe("ro=false\nlabel=second\n");

    const before = digest(image);
    await refused(`${i} sub create /a/b/inside`, /Read-only/);
    await refused(`${i} property set /a/home/dir compression lzo`, /Read-only/);
    await refused(`${i} property set /home compression brotli`, /invalid value/);
    await refused(`${i} sub create /home`, /File exists/);
    await refused(`${i} sub create /top/copy/nested/x`, /only marks/);
    await refused(`${i} sub create /none/x`, /No such file/);
    await refused(`${i} sub set-default 999 /`, /999/);
    await refused(`${i} sub delete -R /top`, /default subvolume/);
    expect(digest(image)).toBe(before);

    const listing = await ours(`${i} sub list -pcuq`);
    referenceCheck(image);
    const { path: m, unmount } = mount(image, { options: ["subvolid=5", "noatime"] });
    expect(theirs(`sub list -pcuq ${m}`)).toBe(listing);
    expect(theirs(`sub get-default ${m}`)).toMatch(/path top\n$/);
    expect(theirs(`fi label ${m}`)).toBe("second\n");
    for (const copy of ["a/home", "top/copy"]) expect(manifest(`${m}/${copy}/dir`)).toEqual(manifest(`${m}/home/dir`));
    expect(() => writeFileSync(`${m}/a/b/new`, "")).toThrow(/EROFS/);
    expect(theirs(`property get ${m}/top/copy/dir/7`)).toBe("compression=none\n");
    writeFileSync(`${m}/top/copy/dir/text`, "text ".repeat(20_000));
    expect(theirs(`sub find-new ${m}/top/copy 0`)).toContain("flags COMPRESS dir/text");
    unmount();
    referenceCheck(image);
  });

  test("gets back the space of deleted subvolumes", async () => {
    const image = usedImage();
    const i = `--image ${image}`;
    await ours(`${i} sub snap /home /copy`);
    await refused(`${i} sub delete /home`, /not empty/);
    expect(await ours(`${i} sub delete -R home`)).toBe(
      "Delete subvolume 257 (no-commit): '/home/nested'\nDelete subvolume 256 (no-commit): '/home'\n",
    );
    referenceCheck(image);
    expect(whileMounted(image, (m) => statSync(`${m}/copy/dir/199`).size)).toBe(19_900);
    expect(await ours(`${i} sub delete -C -i 258`)).toBe("Delete subvolume 258 (commit): '/copy'\n");
    expect(await ours(`${i} sub sync /`)).toBe("");
    expect((await json(`${i} fi df`))[0].used).toBe(0);
    referenceCheck(image);
  });

  test("gets quotas that are exact, and that the kernel enforces", async () => {
    const image = usedImage();
    const i = `--image ${image}`;
    await refused(`${i} qgroup create 1/1`, /quotas.* not enabled/);
    for (const line of [
      "quota enable",
      "qgroup create 1/1",
      "qgroup create 1/2",
      "qgroup create 0/900",
      "sub snap -i 1/1 /home /copy",
      "qgroup assign /home 1/1",
      "qgroup assign 0/257 1/2",
      "qgroup remove 0/257 1/2",
      "qgroup destroy 1/2",
      "qgroup limit 4M 1/1 /",
      "qgroup limit -e 9M /home",
      "qgroup limit -e none /home",
      "qgroup clear-stale",
      "quota rescan -w",
    ]) {
      await ours(`${i} ${line}`);
    }
    // One that fails half way leaves nothing behind, and the next is made all the same.
    expect((await inProcess(`${i} sub create -i 1/7 /bad`.split(" "))).status).toBe(1);
    expect((await inProcess(`${i} sub create /home /good`.split(" "))).status).toBe(1);
    expect(pathsIn(await ours(`${i} sub list`))).toEqual(["home", "home/nested", "copy", "good"]);
    const groups = await json(`${i} qgroup show`);
    expect(groups.map(({ qgroupid }) => qgroupid).join(" ")).toBe("0/5 0/256 0/257 0/258 0/259 1/1");
    referenceCheck(image);
    const { path: m, unmount } = mount(image);
    theirs(`quota rescan -w ${m}`);
    expect(await json(`qgroup show --sync ${m}`)).toEqual(groups);
    expect(() => writeRandom(`${m}/copy/large`, 3 * MiB)).toThrow(OVER_QUOTA);
    unmount();
    await ours(`${i} quota disable`);
    referenceCheck(image);
    await ours(`${i} quota enable --simple`);
    expect(await whileMounted(image, (at) => run(REFERENCE.btrfs, ["qgroup", "show", at]).stdout)).toContain("0/258");
  });

  test("is left alone by a dry run, and refused while it is mounted", async () => {
    const image = usedImage();
    await ours(`--image ${image} quota enable`);
    const before = digest(image);
    const lines = [
      "sub create /x",
      "sub snap /home /x",
      "sub delete -R /home",
      "sub set-default /home",
      "fi label / x",
    ];
    for (const line of [...lines, "property set /home ro true", "quota disable", "qgroup limit 1M /home"]) {
      await ours(`--image ${image} --dry-run ${line}`);
    }
    expect(digest(image)).toBe(before);
    mount(image);
    await refused(`--image ${image} sub create /x`, /is mounted/);
    await refused(`fi label ${image} x`, /is mounted/);
  });

  test("goes back to what it was through the undo file of several commits", async () => {
    const image = usedImage();
    const before = digest(image);
    await ours(`--image ${image} --undo-file ${image}.undo sub delete -R /home`);
    expect(digest(image)).not.toBe(before);
    const [file, device] = [openDevice(`${image}.undo`), openDevice(image, { writable: true })];
    undo(file, [device]);
    for (const opened of [file, device]) opened.close();
    expect(digest(image)).toBe(before);
  });

  test("survives a power cut in a recursive deletion, which a second run completes", async () => {
    const image = usedImage();
    const recording = await recordWrites([image], () => ours(`--image ${image} sub delete -R /home`));
    await forEachPowerCut(
      recording,
      async ([cut]) => {
        referenceCheck(cut);
        if ((await ours(`--image ${cut} sub list`)) !== "") await ours(`--image ${cut} sub delete -R /home`);
        expect((await json(`--image ${cut} fi df`))[0].used).toBe(0);
      },
      { subsets: 1 },
    );
  });
});
