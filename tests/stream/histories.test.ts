import { join } from "node:path";
import { expect, test } from "vitest";
import { mount, referenceCheck, whileMounted } from "../support/kernel.ts";
import { describeWith } from "../support/needs.ts";
import { history } from "./history.ts";
import { contentsOf, debian, makeDirectory, newImage, ours } from "./support.ts";

const SNAPSHOTS = ["s0", "s1", "s2", "s3"];
/** Forwards, then back to the start, and from there to an unrelated subvolume with the same inode numbers. */
const STEPS = [["s1"], ["s2", "s1"], ["s3", "s2"], ["s0", "s3"], ["other", "s0"]];

const CASES = [
  { flags: [], source: [], target: [] },
  { flags: ["--compressed-data"], source: ["-n", "4096"], target: ["-n", "4096", "-O", "^no-holes"] },
  { flags: ["--proto", "2"], source: ["-O", "^no-holes"], target: ["--csum", "xxhash", "-R", "quota"] },
];
/** `STREAM_SEEDS=100` is for a longer search. */
const SEEDS = Array.from({ length: Number(process.env.STREAM_SEEDS ?? CASES.length) }, (_, seed) => seed);

function makeSnapshots(image, seed) {
  const take = (path, name) => debian(["subvolume", "snapshot", "-r", join(path, "live"), join(path, name)]);
  for (const name of ["other", ...SNAPSHOTS]) {
    // Mounting anew makes the kernel use the numbers of deleted inodes again.
    const { path, unmount } = mount(image, { options: seed % 3 === 1 ? ["compress=zstd"] : [] });
    if (name === "s0") debian(["subvolume", "delete", join(path, "live")]);
    if (name === "s0" || name === "other") debian(["subvolume", "create", join(path, "live")]);
    history(join(path, "live"), seed * 100 + name.charCodeAt(1))(name === "s0" ? 250 : 120);
    take(path, name);
    // It turns references by tree into references by leaf.
    if (name === "s2" && seed % 2 === 1) debian(["balance", "start", "--full-balance", path]);
    unmount();
  }
}

async function sendAll(send, flags, top) {
  const streams = [];
  for (const [name, parent] of STEPS) {
    streams.push(await send(["send", ...flags, ...(parent ? ["-p", join(top, parent)] : []), join(top, name)]));
  }
  return streams;
}

describeWith(["kernel", "reference", "getfattr"], "random histories", () => {
  test.each(SEEDS)("arrive whole between the toolbox and Debian's tools, seed %i", async (seed) => {
    const { flags, ...features } = CASES[seed % CASES.length];
    const source = newImage(features.source);
    makeSnapshots(source, seed);
    const fromImage = await sendAll((args) => ours(["--image", source, ...args]), flags, "/");
    const { path: sourcePath } = mount(source, { options: ["noatime"] });
    const fromKernel = await sendAll(debian, flags, sourcePath);
    expect(Buffer.concat(await sendAll(ours, flags, sourcePath)).equals(Buffer.concat(fromKernel))).toBe(true);
    const expected = STEPS.map(([name]) => contentsOf(join(sourcePath, name)));
    const expectCopies = (top, steps, label) => {
      for (const [index, [name]] of steps.entries())
        expect(contentsOf(join(top, name)), `${label} ${name}`).toEqual(expected[index]);
    };

    // The kernel's streams are held only to going forwards: going backwards, Linux 6.18 can miss a hole.
    const senders = { image: [fromImage, STEPS], kernel: [fromKernel, STEPS.slice(0, 3)] };
    for (const [sender, [streams, steps]] of Object.entries(senders)) {
      const all = Buffer.concat(streams.slice(0, steps.length));
      const image = newImage(features.target);
      await ours(["--image", image, "receive", "/"], all);
      referenceCheck(image);
      whileMounted(image, (path) => expectCopies(path, steps, `${sender} to image`));

      for (const [receiver, receive] of Object.entries(sender === "image" ? { ours, debian } : { ours })) {
        const { path, unmount } = mount(newImage(features.target));
        await receive(["receive", makeDirectory(path, "in")], all);
        expectCopies(join(path, "in"), steps, `${sender} to ${receiver}`);
        unmount();
      }
    }
  });
});
