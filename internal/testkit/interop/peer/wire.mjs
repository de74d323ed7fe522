// The libp2p host, the protobuf schemas, and streams of frames.
import { noise } from '@chainsafe/libp2p-noise';
import { yamux } from '@chainsafe/libp2p-yamux';
import { Buffer } from 'buffer';
import { byteStream } from 'it-byte-stream';
import { createLibp2p } from 'libp2p';
import protobuf from 'protobufjs';
import { protoFiles, transportFor } from '#platform';

const schemas = new protobuf.Root();
for (const text of protoFiles) protobuf.parse(text, schemas);
schemas.resolveAll();
export const walrus = schemas.lookup('walrus.v1');
export const ledger = schemas.lookup('walrus.ledger.v1');

const SILENCE_MS = 10_000;
const MAX_FRAME = 4 << 20;

/** Starts a host that only dials, with the transport that the address needs. */
export function startHost(address) {
  return createLibp2p({
    transports: [transportFor(address)],
    connectionEncrypters: [noise()],
    streamMuxers: [yamux()],
    connectionMonitor: { enabled: false },
    connectionGater: { denyDialMultiaddr: () => false }, // in a browser, the default bars private addresses
  });
}

/** Opens a stream to {id, addrs}, sends the request, and returns what `use` makes of the stream. */
export async function exchange(host, peer, protocol, request, use) {
  const patience = () => ({ signal: AbortSignal.timeout(SILENCE_MS) });
  const addrs = peer.addrs.map((addr) => addr.encapsulate(`/p2p/${peer.id}`));
  const connection = await host.dial(addrs, patience()).catch((error) => {
    // js-libp2p takes every Qm… ID for an RSA key's.
    if (peer.id.type !== 'RSA') throw error;
    throw new Error(`${error.message}; its key is probably P-256, to which js-libp2p cannot connect`, { cause: error });
  });
  // js-libp2p 2 does not make this check itself.
  if (!connection.remotePeer.equals(peer.id)) throw new Error(`dialed ${peer.id}, but ${connection.remotePeer} answered`);

  const stream = await connection.newStream(protocol, patience());
  const bytes = byteStream(stream);
  const read = async (length) => (length ? (await bytes.read({ bytes: length, ...patience() })).subarray() : new Uint8Array());
  const frame = async (type) => {
    const prefix = [];
    do prefix.push(...(await read(1)));
    while (prefix.at(-1) & 0x80 && prefix.length < 5);
    const length = protobuf.Reader.create(Uint8Array.from(prefix)).uint32();
    if (length > MAX_FRAME) throw new Error(`a frame of ${length} bytes is too large`);
    return type.decode(await read(length));
  };
  try {
    await bytes.write(request.$type.encodeDelimited(request).finish(), patience());
    const result = await use({ frame, read, write: (data) => bytes.write(data) });
    await bytes.unwrap().close(patience());
    return result;
  } catch (error) {
    stream.abort(error);
    throw error;
  }
}

/** Lists the set bits of a bitmap, in ascending order. */
export function fromBitmap(bitmap) {
  return Array.from({ length: 8 * bitmap.length }, (_, i) => i).filter((i) => (bitmap[i >> 3] >> (i & 7)) & 1);
}

export function toBitmap(indexes, count) {
  const bitmap = Buffer.alloc(Math.ceil(count / 8));
  for (const i of indexes) bitmap[i >> 3] |= 1 << (i & 7);
  return bitmap;
}

export function littleEndian(value, length) {
  const bytes = Buffer.alloc(8);
  bytes.writeBigUInt64LE(BigInt(value));
  return bytes.subarray(0, length);
}
