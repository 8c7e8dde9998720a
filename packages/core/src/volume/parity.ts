// P is the XOR of a row's data columns. Q is the sum of 2^i times column i in GF(256), modulo 0x11d.

const POWERS = new Uint8Array(255);
const LOGARITHMS = new Uint8Array(256);
for (let exponent = 0, value = 1; exponent < 255; exponent++) {
  POWERS[exponent] = value;
  LOGARITHMS[value] = exponent;
  value = (value << 1) ^ (value & 0x80 ? 0x11d : 0);
}

const power = (exponent: number): number => POWERS[((exponent % 255) + 255) % 255] as number;
const logarithm = (value: number): number => LOGARITHMS[value] as number;

/** Each byte's product with 2^exponent. */
function multiplicationTable(exponent: number): Uint8Array {
  return Uint8Array.from({ length: 256 }, (_, value) => (value === 0 ? 0 : power(logarithm(value) + exponent)));
}

function asWords(bytes: Uint8Array): Int32Array {
  if (bytes.byteOffset % 4 === 0 && bytes.length % 4 === 0) {
    return new Int32Array(bytes.buffer, bytes.byteOffset, bytes.length / 4);
  }
  const words = new Int32Array(Math.ceil(bytes.length / 4));
  new Uint8Array(words.buffer).set(bytes);
  return words;
}

/** P, and with a `count` of 2 also Q, of data columns of one length. An absent column counts as zeros. */
export function computeParity(
  columns: readonly (Uint8Array | undefined)[],
  length: number,
  count: number,
): Uint8Array[] {
  const p = new Int32Array(Math.ceil(length / 4));
  const q = new Int32Array(count > 1 ? p.length : 0);
  for (const column of columns.toReversed()) {
    const words = column ? asWords(column) : new Int32Array(p.length);
    for (let at = 0; at < p.length; at++) p[at] = (p[at] as number) ^ (words[at] as number);
    for (let at = 0; at < q.length; at++) {
      const word = q[at] as number;
      const doubled = ((word << 1) & 0xfefefefe) ^ Math.imul((word >>> 7) & 0x01010101, 0x1d);
      q[at] = doubled ^ (words[at] as number);
    }
  }
  return [p, q].slice(0, count).map((words) => new Uint8Array(words.buffer, 0, length));
}

/**
 * Works out the absent data column `target` from the rest of its row: data columns, then P, then Q.
 * Returns false when too many are absent.
 */
export function rebuildColumn(
  into: Uint8Array,
  row: readonly (Uint8Array | undefined)[],
  dataCount: number,
  target: number,
): boolean {
  const data = row.slice(0, dataCount);
  const [p, q] = row.slice(dataCount);
  const others = data.flatMap((column, index) => (column || index === target ? [] : [index]));
  if (others.length + 1 > Number(p !== undefined) + Number(q !== undefined)) return false;

  const [other] = others;
  const needsQ = other !== undefined || !p;
  const [knownP, knownQ] = computeParity(data, into.length, needsQ ? 2 : 1) as [Uint8Array, Uint8Array];
  // The target is a * (what P lacks) + b * (what Q lacks).
  const divisor = other === undefined ? target : logarithm(power(target) ^ power(other));
  into.fill(0);
  if (p) addProduct(into, p, knownP, other === undefined ? 0 : other - divisor);
  if (q && needsQ) addProduct(into, q, knownQ, -divisor);
  return true;
}

function addProduct(into: Uint8Array, stored: Uint8Array, known: Uint8Array, exponent: number): void {
  const table = multiplicationTable(exponent);
  for (let at = 0; at < into.length; at++) {
    into[at] = (into[at] as number) ^ (table[(stored[at] as number) ^ (known[at] as number)] as number);
  }
}
