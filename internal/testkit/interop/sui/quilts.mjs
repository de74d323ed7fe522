// Encodes quilts with the official SDK. It reads their descriptions as JSON, and prints each one's hash and columns.
import { createCipheriv, createHash } from 'node:crypto';
import { json } from 'node:stream/consumers';
import { encodeQuilt } from '@mysten/walrus';

const sha256 = (bytes) => createHash('sha256').update(bytes).digest();
const keystream = (seed, size) => new Uint8Array(createCipheriv('aes-256-ctr', sha256(seed), Buffer.alloc(16)).update(Buffer.alloc(size)));

console.log(JSON.stringify((await json(process.stdin)).map(({ Shards, Files }) => {
  const blobs = Files.map((file) => ({ identifier: file.Identifier, tags: file.Tags, contents: keystream(file.Seed, file.Size) }));
  const { quilt, index } = encodeQuilt({ blobs, numShards: Shards });
  return {
    sha256: sha256(quilt).toString('hex'),
    spans: Object.fromEntries(index.patches.map((patch) => [patch.identifier, { start: patch.startIndex, end: patch.endIndex }])),
  };
})));
