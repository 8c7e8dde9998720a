import { chmodSync, chownSync, existsSync, mkdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { markReceived, withBtrfs } from "@btrfs-toolbox/linux";
import { expect, test } from "vitest";
import { defer, scratchDirectory } from "../support/cleanup.ts";
import { inProcess } from "../support/in-process.ts";
import { describeWith } from "../support/needs.ts";
import { mustRun } from "../support/run.ts";
import {
  asInReference,
  asNobody,
  expectLikeReference,
  json,
  NOBODY,
  newMount,
  ours,
  refused,
  theirs,
  writeRandom,
} from "./support.ts";

const pathsIn = (listing) => listing.match(/(?<= path ).*/g) ?? [];

function mountAgain(source, options) {
  const path = scratchDirectory();
  mustRun("mount", [...options, source, path]);
  defer(() => mustRun("umount", [path]));
  return path;
}

describeWith(["kernel", "reference"], "mounted subvolumes", () => {
  test("are made, listed and shown as the reference does", async () => {
    const { path: m } = newMount();
    expect(await ours(`sub create -p ${m}/a/b ${m}/c/`)).toBe(
      `Create subvolume '${m}/a/b'\nCreate subvolume '${m}/c'\n`,
    );
    writeRandom(`${m}/c/file`, 100_000);
    expect(await ours(`sub snap -r ${m}/c ${m}/ro`)).toBe(`Create readonly snapshot of '${m}/c' in '${m}/ro'\n`);
    expect(await ours(`sub snap ${m}/c ${m}/a/b`)).toBe(`Create snapshot of '${m}/c' in '${m}/a/b/c'\n`);
    expect(await ours(`-q sub create ${m}/a/b/c/deep`)).toBe("");
    expect(readFileSync(`${m}/a/b/c/file`)).toEqual(readFileSync(`${m}/c/file`));
    expect(() => writeFileSync(`${m}/ro/new`, "")).toThrow(/EROFS/);
    await ours(`sub set-default ${m}/a/b`);
    await ours(`fi sync ${m}`);
    const options = [
      "-p",
      "-a",
      "-o",
      "-s",
      "-r",
      "-t -pcguqRs",
      "-G +9",
      "-C -7",
      "-a --sort=-path",
      "--sort=ogen,-rootid",
    ];
    await expectLikeReference(
      ...options.flatMap((option) => [`sub list ${option} ${m}`, `sub list ${option} ${m}/a/b`]),
      ...["", "/c", "/ro", " -r 257", ` -u ${(await json(`sub show ${m}/ro`)).uuid}`].map((rest) =>
        rest.startsWith(" ") ? `sub show${rest} ${m}` : `sub show ${m}${rest}`,
      ),
      `sub get-default ${m}`,
      `sub find-new ${m}/c 0`,
      `sub find-new ${m}/c 999`,
    );
    await ours(`sub set-default 0 ${m}`);
    expect(theirs(`sub get-default ${m}`)).toBe("ID 5 (FS_TREE)\n");
    expect((await json(`sub list -r ${m}`))[0]).toMatchObject({ id: 258, path: "ro", read_only: true, parent_id: 5 });

    await refused(`sub create ${m}/c`, /File exists/);
    await refused(`sub create ${m}/..`, /invalid subvolume name/);
    await refused(`sub create ${m}/${"x".repeat(256)}`, /too long/);
    await refused(`sub snap ${m}/a ${m}/x`, /Not a Btrfs subvolume/);
    await refused(`sub snap ${m}/c ${m}/c/file`, /not a directory/);
    await refused(`sub show -r 999 ${m}`, /no subvolume with the id 999/);
    await refused(`sub list --sort=size ${m}`, /invalid value 'size'/);
    await refused(`sub create --dry-run ${m}/x`, /needs --image for --dry-run/);
    expect(existsSync(`${m}/x`)).toBe(false);
  });

  test("are deleted by path, by id and recursively, and waited for", async () => {
    const { path: m } = newMount();
    await ours(`sub create -p ${m}/a ${m}/a/dir/b ${m}/a/dir/b/c ${m}/d ${m}/d/e ${m}/f`);
    await refused(`sub delete ${m}/a`, /Directory not empty/);
    await refused(`sub delete ${m}/a/dir`, /Not a Btrfs subvolume/);
    await refused(`sub delete ${m}`, /top-level/);
    await ours(`sub set-default ${m}/a/dir/b`);
    await refused(`sub delete -R ${m}/a`, /^WARNING: not deleting default subvolume id 257/);
    await ours(`sub set-default ${m}`);
    const lines = (word) =>
      [`258 (${word}): '${m}/a/dir/b/c'`, `257 (${word}): '${m}/a/dir/b'`, `256 (${word}): '${m}/a'`]
        .map((rest) => `Delete subvolume ${rest}\n`)
        .join("");
    expect(await ours(`--dry-run sub delete -R ${m}/a`)).toBe(lines("no-commit"));
    expect(pathsIn(theirs(`sub list ${m}`))).toHaveLength(6);
    expect(await ours(`sub delete -c -R ${m}/a`)).toBe(lines("commit"));
    expect(await ours(`sub delete -R -i 259 ${m}`)).toContain(`259 (no-commit): '${m}/d'`);
    expect((await inProcess(["sub", "delete", `${m}/none`, `${m}/f`])).status).toBe(1);
    expect(theirs(`sub list ${m}`)).toBe("");
    expect(await ours(`sub list -d ${m}`)).toMatch(/^ID 261 gen \d+ top level 0 path DELETED$/m);
    const waiting = ours(`sub sync -s 1 ${m} 261`);
    await ours(`fi sync ${m}`);
    await ours(`fi sync ${m}`);
    expect(await waiting).toBe("Waiting for 1 subvolume\nSubvolume id 261 is gone (1/1)\n");
    await ours(`sub sync ${m}`);
    expect(theirs(`sub list -d ${m}`)).toBe("");
  });

  test("keep names that are not text, and show them escaped", async () => {
    const { path: m } = newMount();
    const path = Buffer.concat([Buffer.from(`${m}/`), Buffer.from("a\n\x1b\xff", "latin1")]);
    await ours(["sub", "create", path]);
    expect(statSync(path).ino).toBe(256);
    expect(pathsIn(await ours(`sub list ${m}`))).toEqual(["a\\n\\e\\377"]);
    await ours(["sub", "delete", path]);
    expect(existsSync(path)).toBe(false);
  });

  test("have properties", async () => {
    const { path: m, devices } = newMount();
    await ours(`sub create ${m}/s`);
    writeFileSync(`${m}/s/file`, "");
    await ours(`property set ${m}/s/file compression ZSTD`);
    await ours(`property set ${m} label first`);
    await ours(`fi label ${devices[0]} second`);
    withBtrfs(`${m}/s`, (handle) => markReceived(handle, "0cb4df42-1945-b746-9c3d-0b3c20e49ea1", 9n));
    expect((await inProcess(["sub", "show", `${m}/s`])).stderr).toMatch(/^WARNING: .*read-write and has received_uuid/);
    await ours(`property set -ts ${m}/s ro true`);
    expect(theirs(`property get ${m}`)).toBe("ro=false\nlabel=second\n");
    expect(theirs(`property get ${m}/s/file`)).toBe("compression=zstd\n");
    const objects = [m, `${m}/s`, `${m}/s/file`, `-t i ${m}`, `-t f ${m}/s`];
    await expectLikeReference(...objects.flatMap((object) => [`property get ${object}`, `property list ${object}`]));
    expect(await json(`property get ${m}`)).toEqual({ ro: false, label: "second" });

    await refused(`property set ${m}/s ro false`, /cannot flip ro->rw with received_uuid set/);
    await refused(`property set ${m}/s ro maybe`, /true or false/);
    await refused(`property get ${m}/s/file ro`, /not compatible/);
    await refused(`property get ${m} colour`, /unknown property/);
    await refused(`fi label ${m} ${"x".repeat(256)}`, /255/);
    await ours(`property set -f ${m}/s ro false`);
    expect(theirs(`sub show ${m}/s`)).toMatch(/Received UUID: \s+-\n[\s\S]*Flags: \s+-/);
    await ours(["property", "set", `${m}/s/file`, "compression", ""]);
    expect(theirs(`property get ${m}/s/file`)).toBe("");
  });

  test("work through a bind mount and a mounted subvolume", async () => {
    const { path: m, devices } = newMount();
    await ours(`sub create -p ${m}/home ${m}/home/dir/inner ${m}/other`);
    writeRandom(`${m}/home/dir/file`, 8192);
    await ours(`fi sync ${m}`);
    const home = mountAgain(devices[0], ["-o", "subvol=home"]);
    const bound = mountAgain(`${m}/home/dir`, ["--bind"]);
    for (const path of [home, bound])
      await expectLikeReference(`sub list ${path}`, `sub list -o ${path}`, `fi df ${path}`);
    await expectLikeReference(`sub show ${home}`, `sub show ${bound}/inner`, `inspect rootid ${bound}`);
    const { ino } = statSync(`${bound}/file`);
    expect(await ours(`inspect inode-resolve ${ino} ${bound}`)).toBe(`${bound}/file\n`);
    const { disk_start } = (await json(`sub find-new ${home} 0`)).extents[0];
    expect(await ours(`inspect logical-resolve ${disk_start} ${home}`)).toBe(`${home}/dir/file\n`);
    expect(await ours(`inspect logical-resolve ${disk_start} ${m}/other`)).toBe(`${m}/home/dir/file\n`);
    await refused(`sub delete -R ${home}`, /is mounted there/);
    await ours(`sub snap ${bound}/inner ${home}/copy`);
    await ours(`sub delete ${bound}/inner`);
    await ours(`sub delete -i 258 ${home}`);
    expect(pathsIn(theirs(`sub list ${m}`))).toEqual(["home", "home/copy"]);
  });

  test("serve an ordinary user as far as the kernel allows", async () => {
    const { path: m } = newMount({ options: ["user_subvol_rm_allowed"] });
    mkdirSync(`${m}/mine`);
    chownSync(`${m}/mine`, NOBODY, NOBODY);
    const many = Array.from({ length: 260 }, (_, index) => `${m}/many/${index}`);
    await ours(["sub", "create", "-p", `${m}/secret/hidden`, ...many]);
    chmodSync(`${m}/secret`, 0o700);
    const works = (line) => {
      const { status, stdout, stderr } = asNobody(line);
      expect(status, stderr).toBe(0);
      return stdout;
    };
    works(`sub create ${m}/mine/a ${m}/mine/a/b`);
    works(`sub snapshot -r ${m}/mine/a ${m}/mine/copy`);
    await ours(`fi sync ${m}`);
    expect(works(`sub list -cuq ${m}/mine`)).toBe(theirs(`sub list -cuq ${m}`).replace(/.*hidden\n/, ""));
    expect(asInReference(works(`sub show ${m}/mine/a`))).toBe(theirs(`sub show ${m}/mine/a`));
    expect(works(`property get ${m}/mine/copy`)).toBe("ro=true\n");
    expect(works(`fi show ${m}`)).toBe(await ours(`fi show ${m}`));
    expect(works(`fi usage ${m}`).split("\n\n")[0]).toBe(theirs(`fi usage ${m}`).split("\n\n")[0]);
    works(`sub delete -R ${m}/mine/a`);
    expect(existsSync(`${m}/mine/a`)).toBe(false);
    for (const line of [`sub get-default ${m}`, `quota enable ${m}`]) {
      expect(asNobody(line)).toMatchObject({
        status: 1,
        stderr: expect.stringMatching(/^ERROR: .*root is needed.*\n$/),
      });
    }
  });
});
