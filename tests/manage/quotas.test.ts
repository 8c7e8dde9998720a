import { expect, test } from "vitest";
import { inProcess } from "../support/in-process.ts";
import { mount } from "../support/kernel.ts";
import { describeWith } from "../support/needs.ts";
import {
  expectLikeReference,
  json,
  MiB,
  newImages,
  newMount,
  OVER_QUOTA,
  ours,
  refused,
  theirs,
  writeRandom,
} from "./support.ts";

const idsOf = async (line) => (await json(line)).map(({ qgroupid }) => qgroupid).join(" ");

describeWith(["kernel", "reference"], "mounted quotas", () => {
  test("stop a write at the limit, until it is lifted", async () => {
    const { path: m } = newMount();
    await refused(`qgroup create 1/1 ${m}`, /quotas not enabled/);
    await refused(`quota rescan ${m}`, /quotas not enabled/);
    expect(await inProcess(["quota", "status", "--is-enabled", m])).toMatchObject({ status: 1, stdout: "" });
    await ours(`quota enable ${m}`);
    await ours(`quota rescan -W ${m}`);
    expect(await ours(`quota status --is-enabled ${m}`)).toBe("");
    await ours(`sub create ${m}/s`);
    await ours(`qgroup limit 2m ${m}/s`);
    writeRandom(`${m}/s/small`, MiB);
    expect(() => writeRandom(`${m}/s/large`, 2 * MiB)).toThrow(OVER_QUOTA);
    await ours(`qgroup limit none 0/256 ${m}`);
    writeRandom(`${m}/s/large`, 2 * MiB);
    await ours(`qgroup limit -e -c 1G 256 ${m}`);
    const [group] = await json(`qgroup show --sync -f ${m}/s`);
    expect(group).toMatchObject({ referenced: 3 * MiB + 16384, max_referenced: "none", max_exclusive: 1024 * MiB });
    await expectLikeReference(`qgroup show -re ${m}`, `qgroup show --raw --sort=-rfer ${m}`, `sub show -k ${m}/s`);
    await ours(`quota disable ${m}`);
    await refused(`qgroup show ${m}`, /can't list qgroups: quotas not enabled/);
  });

  test("are arranged in groups", async () => {
    // A recent kernel neither makes a stale qgroup nor leaves one behind.
    const [image] = newImages();
    await ours(`--image ${image} quota enable`);
    await ours(`--image ${image} qgroup create 0/900`);
    const { path: m } = mount(image);
    for (const id of ["1/1", "1/2", "2/1"]) await ours(`qgroup create ${id} ${m}`);
    await ours(`sub create -i 1/1 -i 1/2 ${m}/s`);
    writeRandom(`${m}/s/file`, MiB);
    await ours(`sub snap ${m}/s ${m}/t`);
    await ours(`qgroup assign 1/1 2/1 ${m}`);
    await ours(`quota rescan -W ${m}`);
    expect(await ours(`qgroup assign --no-rescan --rescan ${m}/t 1/1 ${m}`)).toBe(
      "Quota data changed, rescan scheduled\n",
    );
    await ours(`quota rescan -W ${m}`);
    expect(await ours(`quota rescan -s ${m}`)).toBe("no rescan operation in progress\n");
    expect(await idsOf(`qgroup show --sync -F ${m}/t`)).toBe("0/902 1/1 2/1");
    expect(theirs(`qgroup show -c --raw ${m}`)).toMatch(/^1\/1 +1081344 +1081344 0\/901,0\/902/m);
    expect(await ours(`qgroup show ${m}`)).toMatch(/0\/900 .* <stale>\n[\s\S]*1\/1 .* <1 member qgroup>\n/);

    const removed = await inProcess(["qgroup", "remove", "--no-rescan", "0/901", "1/1", m]);
    expect(removed).toMatchObject({ status: 0, stderr: "WARNING: quotas may be inconsistent, rescan needed\n" });
    expect(await ours(`quota status ${m}`)).toContain("Inconsistent:            yes (rescan needed)");
    expect(await ours(`quota rescan -w ${m}`)).toBe("quota rescan started\n");
    await refused(`qgroup assign 1/1 1/2 ${m}`, /higher level/);
    await refused(`qgroup destroy 1/1 ${m}`, /busy/);
    await refused(`qgroup create 1/x ${m}`, /invalid value/);
    await refused(`qgroup limit 1.5G ${m}/s`, /invalid value/);
    await ours(`qgroup remove --rescan 1/1 2/1 ${m}`);
    await ours(`qgroup destroy 2/1 ${m}`);
    expect(await ours(`qgroup clear-stale ${m}`)).toBe("Delete stale qgroup 0/900\n");
    expect(await idsOf(`qgroup show --sort=-qgroupid ${m}`)).toBe("1/2 1/1 0/902 0/901 0/5");
  });

  test("in simple mode keep the qgroup of a deleted subvolume while a snapshot has its data", async () => {
    const { path: m } = newMount();
    await ours(`quota enable --simple ${m}`);
    expect(await json(`quota status ${m}`)).toMatchObject({ enabled: true, mode: "squota", total_count: 1 });
    await ours(`sub create ${m}/s`);
    writeRandom(`${m}/s/file`, MiB);
    await ours(`sub snap ${m}/s ${m}/t`);
    await ours(`sub delete -c ${m}/s`);
    await ours(`fi sync ${m}`);
    await ours(`sub sync ${m}`);
    expect(await ours(`qgroup clear-stale ${m}`)).toBe("");
    expect(await ours(`qgroup show ${m}`)).toMatch(/^0\/256 +1.00MiB +1.00MiB +<squota space holder>$/m);
  });
});
