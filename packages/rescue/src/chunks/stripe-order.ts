// Device extents say which stripes a chunk has, but not in which order. What is known to be stored in it does.
import {
  type Cell,
  type Chunk,
  cellOf,
  computeParity,
  ExtentFlag,
  extentsIn,
  type Filesystem,
  hasFlag,
  identityFlaw,
  locateCopies,
  STRIPE_LENGTH,
  type Stripe,
  storedChecksums,
  TreeBlock,
  usedRanges,
} from "@btrfs-toolbox/core";
import { unlessDamaged } from "../damage.ts";

/** Bytes that can be recognised: a tree block, or a sector with a checksum. */
interface Probe {
  readonly logical: number;
  readonly length: number;
  matches(bytes: Buffer): boolean;
}

/** Probes that only the right stripes matched, for each place in the order. */
const ENOUGH_PROBES = 4;
const MAX_PARITY_CELLS = 16;
const MAX_ORDERS_TRIED = 5040;

function* probesIn(filesystem: Filesystem, chunk: Chunk): Generator<Probe, void> {
  const { checksum, sectorSize, nodeSize, blocks } = filesystem;
  for (const { start, length, item } of extentsIn(filesystem, chunk.start, chunk.start + chunk.length)) {
    if (hasFlag(item.flags, ExtentFlag.TREE_BLOCK)) {
      const matches = (bytes: Buffer): boolean => !identityFlaw(new TreeBlock(bytes), start, checksum, blocks.fsids);
      yield { logical: start, length: nodeSize, matches };
      continue;
    }
    for (const run of unlessDamaged(() => [...storedChecksums(filesystem, start, length)]) ?? []) {
      for (let logical = run.logical; logical < run.logical + run.length; ) {
        const sumAt = ((logical - run.logical) / sectorSize) * checksum.size;
        yield { logical, length: sectorSize, matches: (bytes) => checksum.matches(bytes, run.sums, sumAt) };
        logical += STRIPE_LENGTH - cellOf(chunk, logical).within;
      }
    }
  }
}

/** The places in the order whose stripes hold the byte at `logical`. */
function placesOf(chunk: Chunk, logical: number): number[] {
  return locateCopies(chunk, logical).map(({ devid }) => chunk.stripes.findIndex((stripe) => stripe.devid === devid));
}

interface Evidence {
  /** For each place in the order, how many of its probes each of the chunk's stripes matched. */
  readonly scores: number[][];
  readonly cells: Cell[];
}

function gatherEvidence(filesystem: Filesystem, chunk: Chunk): Evidence {
  const { stripes, profile } = chunk;
  const evidence: Evidence = { scores: stripes.map(() => stripes.map(() => 0)), cells: [] };
  const telling = stripes.map(() => 0);
  for (const { logical, length, matches } of probesIn(filesystem, chunk)) {
    const places = placesOf(chunk, logical).filter((place) => (telling[place] as number) < ENOUGH_PROBES);
    if (places.length === 0) continue;
    const cell = cellOf(chunk, logical);
    const bytes = Buffer.allocUnsafe(length);
    const hits = stripes.map(({ devid, offset }) =>
      unlessDamaged(() => {
        filesystem.volume.readAt(bytes, { devid, physical: offset + cell.row * STRIPE_LENGTH + cell.within });
        return matches(bytes);
      }),
    );
    const count = hits.filter(Boolean).length;
    if (count === 0) continue;
    if (evidence.cells.length < MAX_PARITY_CELLS) evidence.cells.push(cell);
    for (const place of places) {
      evidence.scores[place] = (evidence.scores[place] as number[]).map(
        (score, stripe) => score + (hits[stripe] ? 1 : 0),
      );
      if (count <= profile.copies) telling[place] = (telling[place] as number) + 1;
    }
    if (telling.every((count) => count >= ENOUGH_PROBES)) break;
  }
  return evidence;
}

/** The stripes that score best for a place: as many as it has mirrors, and those that tie with them. */
function candidatesOf(scores: readonly number[], copies: number): number[] {
  const least = scores.toSorted((a, b) => b - a)[copies - 1] ?? 0;
  return [...scores.keys()]
    .filter((stripe) => (scores[stripe] as number) >= least)
    .sort((a, b) => (scores[b] as number) - (scores[a] as number));
}

/** Every way to give each place one of its candidates. Places with the fewest choose first. */
function* ordersAmong(candidates: readonly number[][]): Generator<number[], void> {
  const places = [...candidates.keys()].sort(
    (a, b) => (candidates[a] as number[]).length - (candidates[b] as number[]).length,
  );
  const order = candidates.map(() => -1);
  let steps = 0;
  function* fill(depth: number): Generator<number[], void> {
    const place = places[depth];
    if (place === undefined) {
      yield [...order];
      return;
    }
    for (const stripe of candidates[place] as number[]) {
      if (order.includes(stripe) || steps++ > MAX_ORDERS_TRIED * places.length) continue;
      order[place] = stripe;
      yield* fill(depth + 1);
      order[place] = -1;
    }
  }
  yield* fill(0);
}

function parityHolds({ volume, sectorSize }: Filesystem, chunk: Chunk, cell: Cell): boolean {
  const row = volume.readRow(chunk, cell, sectorSize);
  return computeParity(row.slice(0, chunk.dataStripes), sectorSize, chunk.profile.parity).every((parity, index) => {
    const stored = row[chunk.dataStripes + index];
    return stored !== undefined && Buffer.compare(parity, stored) === 0;
  });
}

/** Whether anything is stored at a place that nothing could be recognised in, and that several stripes could take. */
function isGuesswork(filesystem: Filesystem, chunk: Chunk, { scores }: Evidence): boolean {
  const unknown = [...scores.keys()].filter((place) => scores[place]?.every((score) => score === 0));
  if (unknown.length <= chunk.profile.copies || chunk.dataStripes === 1) return false;
  for (const [start, end] of usedRanges(filesystem, chunk)) {
    for (let logical = start; logical < end; logical += STRIPE_LENGTH - cellOf(chunk, logical).within) {
      if (placesOf(chunk, logical).some((place) => unknown.includes(place))) return true;
    }
  }
  return false;
}

/** With `isHint`, the stripes come in the order of an old chunk item, which stands unless the contents speak against it. */
export function orderStripes(
  filesystem: Filesystem,
  chunk: Chunk,
  isHint: boolean,
): { chunk: Chunk; isGuess: boolean } {
  if (!chunk.profile.striped || chunk.stripes.length === chunk.profile.copies) return { chunk, isGuess: false };
  const evidence = gatherEvidence(filesystem, chunk);
  const isContradicted = evidence.scores.some((scores, place) => scores[place] === 0 && Math.max(...scores) > 1);
  if (isHint && !isContradicted) return { chunk, isGuess: false };

  let first: Chunk | undefined;
  for (const order of ordersAmong(evidence.scores.map((scores) => candidatesOf(scores, chunk.profile.copies)))) {
    const ordered = { ...chunk, stripes: order.map((stripe) => chunk.stripes[stripe] as Stripe) };
    first ??= ordered;
    if (chunk.profile.parity > 0 && !evidence.cells.every((cell) => parityHolds(filesystem, ordered, cell))) continue;
    first = ordered;
    break;
  }
  return { chunk: first ?? chunk, isGuess: !first || isGuesswork(filesystem, chunk, evidence) };
}
