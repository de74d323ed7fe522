// The libp2p host, the protobuf schemas, and streams of frames.
import { register } from 'node:module';
import { fileURLToPath } from 'node:url';
import { yamux } from '@chainsafe/libp2p-yamux';
import { tcp } from '@libp2p/tcp';
import { webSockets } from '@libp2p/websockets';
import { byteStream } from 'it-byte-stream';
import { createLibp2p } from 'libp2p';
import protobuf from 'protobufjs';

// js-libp2p needs this, and Node 20 lacks it.
Promise.withResolvers ??= () => {
  const resolvers = {};
  resolvers.promise = new Promise((resolve, reject) => Object.assign(resolvers, { resolve, reject }));
  return resolvers;
};

register('./p256.mjs', import.meta.url);
const { noise } = await import('@chainsafe/libp2p-noise');

// Imports in the .proto files are relative to the top of the repository.
const schemas = new protobuf.Root();
schemas.resolvePath = (_, path) => fileURLToPath(new URL(`../../../../${path}`, import.meta.url));
schemas.loadSync(['protocols/walrus.proto', 'chain/local/internal/pb/ledger.proto']).resolveAll();
export const walrus = schemas.lookup('walrus.v1');
export const ledger = schemas.lookup('walrus.ledger.v1');

const SILENCE_MS = 10_000;
const MAX_FRAME = 4 << 20;

/** Starts a host that only dials, over WebSocket if the address has it and over TCP if not. */
export function startHost(address) {
  return createLibp2p({
    transports: [address.protoNames().includes('ws') ? webSockets() : tcp()],
    connectionEncrypters: [noise()],
    streamMuxers: [yamux()],
    connectionMonitor: { enabled: false },
  });
}

/** Opens a stream to {id, addrs}, sends the request, and returns what `use` makes of the stream. */
export async function exchange(host, peer, protocol, request, use) {
  const patience = () => ({ signal: AbortSignal.timeout(SILENCE_MS) });
  const addrs = peer.addrs.map((addr) => addr.encapsulate(`/p2p/${peer.id}`));
  const connection = await host.dial(addrs, patience());
  // Noise makes this check only for peer IDs that contain their key.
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
