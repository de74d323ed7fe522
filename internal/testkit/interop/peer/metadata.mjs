// Rebuilds a blob's metadata from the parts that nodes keep. See "Metadata parts"
// and "The code" in docs/encoding.md.
import { Buffer } from 'buffer';
import { blobIdOf, even, inner, layout, leaf, range } from './encoding.mjs';
import { fromBitmap } from './wire.mjs';

/** Returns a function that takes parts, and returns the blob's size once they give the blob ID. */
export function metadataCollector(n, blobId) {
  const { rows } = layout(n, 0);
  const pools = new Map();
  return (part) => {
    if (part[0] !== 1 || part[1] > 1) throw new Error('a metadata part of an unknown version or kind');
    const size = Number(part.readBigUInt64LE(2));
    let metadata = part.subarray(10);
    if (part[1] === 1) {
      const { root, shares } = openShares(n, even(Math.ceil((64 * n) / rows)), part.subarray(10));
      const claim = `${root.toString('hex')} ${size}`;
      const pool = new Map([...(pools.get(claim) ?? []), ...shares]);
      pools.set(claim, pool);
      if (pool.size < rows) return undefined;
      metadata = Buffer.concat(sourceSymbols(n, [...pool].slice(0, rows))).subarray(0, 64 * n);
    }
    if (metadata.length !== 64 * n || !blobIdOf(metadata, size).equals(blobId)) {
      throw new Error('the metadata does not give this blob ID');
    }
    return size;
  };
}

// Parses the shares of a part, and follows their joint opening to the root that it claims.
function openShares(n, shareSize, bytes) {
  let offset = 0;
  const take = (length) => bytes.subarray(offset, (offset += length));
  const shards = fromBitmap(take(Math.ceil(n / 8)));
  const root = take(32);
  const shares = shards.map((shard) => [shard, take(shareSize)]);

  let level = new Map(shares.map(([shard, share]) => [shard, leaf(share)]));
  for (let width = n; width > 1; width = Math.ceil(width / 2)) {
    const parents = new Set([...level.keys()].map((i) => i >> 1));
    const node = (i) => level.get(i) ?? take(32);
    level = new Map([...parents].map((i) => [i, inner(node(2 * i), node(2 * i + 1))]));
  }
  if (offset !== bytes.length || level.size > 1 || level.get(0)?.equals(root) === false) {
    throw new Error('the metadata shares do not lead to their root');
  }
  return { root, shares };
}

// Logarithms in GF(2^16), to the base x.
const BASIS = [
  0x0001, 0xacca, 0x3c0e, 0x163e, 0xc582, 0xed2e, 0x914c, 0x4012,
  0x6c98, 0x10d8, 0x6a72, 0xb900, 0xfdb8, 0xfb34, 0xff38, 0x991e,
];
const ORDER = 65535;
const [exp, log, valueOf] = range(3).map(() => new Uint16Array(ORDER + 1));
for (let value = 0; value <= ORDER; value++) {
  valueOf[BASIS.reduce((sum, polynomial, i) => ((value >> i) & 1 ? sum ^ polynomial : sum), 0)] = value;
}
for (let power = 0, polynomial = 1; power < ORDER; power++) {
  exp[power] = valueOf[polynomial];
  log[exp[power]] = power;
  polynomial = (polynomial << 1) ^ (polynomial & 0x8000 ? 0x1002d : 0);
}

// Decodes k entries of [index, symbol], out of n, to the k source symbols, by Lagrange's formula.
function sourceSymbols(n, known) {
  const k = known.length;
  const powerOfTwo = (x) => 2 ** Math.ceil(Math.log2(x));
  const [K, M] = [powerOfTwo(k), powerOfTwo(n - k)];
  const point = (i) => (K < M ? (i < k ? i : K + i - k) : i < k ? M + i : i - k);
  const zeros = K < M ? range(K - k, k) : range(powerOfTwo(M + k) - M - k, M + k);
  const points = [...known.map(([i]) => point(i)), ...zeros];
  // The logarithm of the product of x's distances to the other points.
  const distances = (x) => points.reduce((sum, p) => (p === x ? sum : sum + log[x ^ p]), 0) % ORDER;
  const weights = points.slice(0, k).map(distances);

  return range(k).map((source) => {
    const held = known.find(([i]) => i === source);
    if (held) return held[1];
    const x = point(source);
    const all = distances(x);
    const sum = Buffer.alloc(known[0][1].length);
    known.forEach(([, symbol], i) => addProduct(sum, symbol, all + 2 * ORDER - weights[i] - log[x ^ points[i]]));
    return sum;
  });
}

function addProduct(sum, symbol, logFactor) {
  for (let block = 0; block < symbol.length; block += 64) {
    const half = Math.min(64, symbol.length - block) / 2;
    for (let low = block; low < block + half; low++) {
      const element = symbol[low] | (symbol[low + half] << 8);
      const product = element && exp[(log[element] + logFactor) % ORDER];
      sum[low] ^= product & 0xff;
      sum[low + half] ^= product >> 8;
    }
  }
}
