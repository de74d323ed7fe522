// Writing and reading a blob. See docs/protocols.md.
import { bls12381_min_pk_aggregate, bls12381_min_pk_verify, bls12381_min_pk_verify_aggregate } from '@mysten/walrus-wasm';
import { Buffer } from 'buffer';
import { base64url } from 'multiformats/bases/base64';
import { decode, encode, layout, pairOf } from './encoding.mjs';
import { submit } from './ledger.mjs';
import { metadataCollector } from './metadata.mjs';
import { exchange, fromBitmap, littleEndian, toBitmap, walrus } from './wire.mjs';

const SLIVERS = '/walrus/sliver/1';
const METADATA = '/walrus/metadata/1';

// Sends a request to a member. `use` gets a function for the next reply, and the stream for raw bytes.
function ask(network, member, protocol, body, use) {
  return exchange(network.host, member, protocol, walrus.Request.create({ network: network.id, ...body }), (stream) => {
    const next = async () => {
      let reply;
      do reply = await stream.frame(walrus.Reply);
      while (reply.working);
      if (!reply.refusal) return reply;
      throw new Error(`${walrus.Refusal.lookupEnum('Reason').valuesById[reply.refusal.reason]}: ${reply.refusal.message}`);
    };
    return use(next, stream);
  });
}

const warn = (member) => (error) => console.error(`${member.id}: ${error.message}`);

/** Registers, uploads and certifies a blob for the current epoch, and returns its ID. */
export async function store(network, wallet, blob, deletable) {
  const { shards: n, epoch, current } = network;
  const { blobId, root, metadata, primaries, secondaries } = encode(n, blob);
  const object = await submit(network, wallet, { register: { blobId, root, size: blob.length, deletable, epochs: 1 } });

  const objectId = deletable ? object.id : Buffer.of();
  const message = Buffer.concat([Buffer.of(1, 0, 3), littleEndian(epoch, 4), blobId, Buffer.of(deletable ? 1 : 0), objectId]);
  const sliversOf = (shards, slivers) => fromBitmap(shards).map((shard) => slivers[pairOf(shard, blobId, n)]);
  const upload = (member) =>
    ask(network, member, SLIVERS, { put: { confirm: { blobId, objectId, epoch }, metadata } }, async (next, stream) => {
      let reply = await next();
      if (reply.proceed) {
        const raw = [...sliversOf(reply.proceed.primary, primaries), ...sliversOf(reply.proceed.secondary, secondaries)];
        // A refusal can come during the upload. If the write fails, the read fails too, and says why.
        stream.write(Buffer.concat(raw)).catch(() => {});
        reply = await next();
      }
      if (!bls12381_min_pk_verify(reply.signed.signature, member.blsKey, message)) throw new Error('a false confirmation');
      return reply.signed.signature;
    });
  const signatures = await Promise.all(current.map((member) => upload(member).catch(warn(member))));

  const signers = [...current.keys()].filter((i) => signatures[i]);
  const weight = signers.reduce((sum, i) => sum + current[i].shards.length, 0);
  if (3 * weight < 2 * n + 1) throw new Error(`only ${weight} of ${n} shards confirmed`);
  const signature = bls12381_min_pk_aggregate(signers.map((i) => [...signatures[i]]));
  if (!bls12381_min_pk_verify_aggregate(signers.map((i) => [...current[i].blsKey]), message, signature)) {
    throw new Error('the certificate does not verify');
  }
  const certificate = { message, signature, signers: toBitmap(signers, current.length) };
  await submit(network, wallet, { certify: { object: object.id, certificate } });
  return base64url.baseEncode(blobId);
}

// Asks one member after another, until `attempt` has a result.
async function gather(network, what, attempt) {
  for (const member of [...network.current, ...network.previous]) {
    const result = await attempt(member).catch(warn(member));
    if (result !== undefined) return result;
  }
  throw new Error(`the members did not give enough ${what}`);
}

/** Returns the bytes that a blob ID commits to. */
export async function read(network, id) {
  const blobId = Buffer.from(base64url.baseDecode(id.trim()));
  const n = network.shards;
  const collect = metadataCollector(n, blobId);
  const size = await gather(network, 'metadata', (member) =>
    ask(network, member, METADATA, { getMetadata: { blobIds: [blobId] } }, async (next) => {
      const { metadata } = await next();
      await next(); // done
      return collect(Buffer.from(metadata.part));
    }),
  );

  const matrix = layout(n, size);
  const slivers = new Map();
  await gather(network, 'slivers', (member) => {
    const wanted = member.shards.filter((shard) => !slivers.has(pairOf(shard, blobId, n))).slice(0, matrix.rows - slivers.size);
    const item = { blobId, axis: walrus.Axis.AXIS_PRIMARY, shards: toBitmap(wanted, n) };
    return ask(network, member, SLIVERS, { getSlivers: { items: [item] } }, async (next, stream) => {
      for (let reply = await next(); !reply.done; reply = await next()) {
        for (const shard of fromBitmap(reply.chunk.shards)) {
          slivers.set(pairOf(shard, blobId, n), await stream.read(matrix.primary));
        }
      }
      return slivers.size >= matrix.rows ? slivers : undefined;
    });
  });
  return decode(matrix, blobId, slivers);
}
