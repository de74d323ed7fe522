// Layouts and hashes from docs/encoding.md, and the official encoder.
import { BlobEncoder } from '@mysten/walrus-wasm';
import { blake2b } from '@noble/hashes/blake2';
import { Buffer } from 'buffer';
import protobuf from 'protobufjs';
import { littleEndian } from './wire.mjs';

export const hash = (...parts) => Buffer.from(blake2b(Buffer.concat(parts), { dkLen: 32 }));
export const leaf = (data) => hash(Buffer.of(0), data);
export const inner = (left, right) => hash(Buffer.of(1), left, right);
export const even = (x) => x + (x % 2);
export const range = (length, from = 0) => Array.from({ length }, (_, i) => from + i);

/** The matrix of a blob of `size` bytes on n shards. */
export function layout(n, size) {
  const f = Math.floor((n - 1) / 3);
  const [rows, columns] = [n - 2 * f, n - f];
  const symbol = even(Math.ceil(Math.max(size, 1) / (rows * columns)));
  return { n, size, rows, symbol, primary: columns * symbol, secondary: rows * symbol };
}

/** The sliver pair that a shard holds. */
export function pairOf(shard, blobId, n) {
  return (shard + n - Number(BigInt('0x' + blobId.toString('hex')) % BigInt(n))) % n;
}

export function blobIdOf(metadata, size) {
  let level = range(metadata.length / 64).map((i) => leaf(metadata.subarray(64 * i, 64 * i + 64)));
  while (level.length > 1) {
    level = range(Math.ceil(level.length / 2)).map((i) => inner(level[2 * i], level[2 * i + 1] ?? Buffer.alloc(32)));
  }
  return hash(Buffer.of(1), littleEndian(size, 8), level[0]);
}

// The official encoder takes and gives slivers in BCS; on the wire they are bare.
function wrap(sliver, symbol, index) {
  return Buffer.concat([protobuf.Writer.create().bytes(sliver).finish(), littleEndian(symbol, 2), littleEndian(index, 2)]);
}

/** Returns the blob ID, root and metadata, and both slivers of every pair. */
export function encode(n, blob) {
  const { symbol, primary, secondary } = layout(n, blob.length);
  const buffers = (length) => range(n).map(() => wrap(Buffer.alloc(length), symbol, 0));
  const [primaries, secondaries] = [buffers(primary), buffers(secondary)];
  const [{ blob_id, metadata }, root] = new BlobEncoder(n).encode(blob, primaries, secondaries);
  return {
    blobId: Buffer.from(blob_id),
    root: Buffer.from(root.Digest),
    metadata: Buffer.from(metadata.V1.hashes.flatMap((pair) => [...pair.primary_hash.Digest, ...pair.secondary_hash.Digest])),
    primaries: primaries.map((buffer) => buffer.subarray(-4 - primary, -4)),
    secondaries: secondaries.map((buffer) => buffer.subarray(-4 - secondary, -4)),
  };
}

/** Decodes a Map of primary slivers by index, and checks the result against the blob ID. */
export function decode({ n, size, symbol }, blobId, slivers) {
  const encoder = new BlobEncoder(n);
  const blob = new Uint8Array(size);
  encoder.decode([...blobId], BigInt(size), [...slivers].map(([index, sliver]) => wrap(sliver, symbol, index)), blob);
  const [again] = encoder.compute_metadata(blob);
  if (!blobId.equals(Buffer.from(again))) throw new Error('the slivers do not decode to this blob ID');
  return blob;
}
