// Answers one JSON request a line with the official wasm package. Bytes are base64.
import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { createInterface } from 'node:readline';
import * as wasm from '@mysten/walrus-wasm';

const bytes = (text) => Buffer.from(text, 'base64');
const text = (data) => Buffer.from(data).toString('base64');

function timed(work) {
  const began = process.hrtime.bigint();
  const value = work();
  return [value, Number(process.hrtime.bigint() - began)];
}

// The package wraps a sliver in its ULEB128 length, and two u16 at the end.
const prefixSize = (size) => Math.ceil(size.toString(2).length / 7);
const sliverBuffers = (count, size) => Array.from({ length: count }, () => new Uint8Array(prefixSize(size) + size + 4));

function digest(buffers, size) {
  const hash = createHash('sha256');
  for (const buffer of buffers) hash.update(buffer.subarray(prefixSize(size), -4));
  return hash.digest('base64');
}

const operations = {
  blobId({ shards, path }) {
    const blob = readFileSync(path);
    const [[id], nanos] = timed(() => new wasm.BlobEncoder(shards).compute_metadata(blob));
    return { id: text(id), nanos };
  },

  encode({ shards, path, sliverSizes }) {
    const blob = readFileSync(path);
    const axes = sliverSizes.map((size) => sliverBuffers(shards, size));
    const [, nanos] = timed(() => new wasm.BlobEncoder(shards).encode(blob, ...axes));
    return { digests: axes.map((buffers, axis) => digest(buffers, sliverSizes[axis])), nanos };
  },

  verify({ keys, message, signature }) {
    if (keys.length === 1) {
      return { valid: wasm.bls12381_min_pk_verify(bytes(signature), bytes(keys[0]), bytes(message)) };
    }
    return { valid: wasm.bls12381_min_pk_verify_aggregate(keys.map((key) => [...bytes(key)]), bytes(message), bytes(signature)) };
  },
};

for await (const line of createInterface({ input: process.stdin })) {
  const request = JSON.parse(line);
  try {
    console.log(JSON.stringify(operations[request.operation](request)));
  } catch (error) {
    console.log(JSON.stringify({ error: String(error) }));
  }
}
