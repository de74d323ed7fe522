// /walrus/ledger/1: the committee, and transactions. See docs/ledger-protocol.md.
import { randomBytes } from '@libp2p/crypto';
import { generateKeyPairFromSeed } from '@libp2p/crypto/keys';
import { peerIdFromMultihash, peerIdFromString } from '@libp2p/peer-id';
import { multiaddr } from '@multiformats/multiaddr';
import { sha256 } from '@noble/hashes/sha2';
import { Buffer } from 'buffer';
import * as Digest from 'multiformats/hashes/digest';
import { hash } from './encoding.mjs';
import { exchange, ledger, littleEndian, startHost } from './wire.mjs';

const ED25519 = Buffer.of(0);

// The peer ID of a key in libp2p's form. js-libp2p's own function refuses a P-256 key, as an older founder has.
const peerIdOf = (key) => peerIdFromMultihash(key.length <= 42 ? Digest.create(0x00, key) : Digest.create(0x12, sha256(key)));

function labelledHash(label, ...parts) {
  const all = [Buffer.from(`walrus/ledger/1 ${label}`), ...parts];
  return hash(...all.flatMap((part) => [littleEndian(part.length, 8).reverse(), part]));
}

function ask(host, peer, request) {
  return exchange(host, peer, '/walrus/ledger/1', ledger.Request.create(request), async (stream) => {
    let response;
    do response = await stream.frame(ledger.Response);
    while (response.pending);
    if (response.code !== ledger.Code.OK) {
      throw new Error(`${ledger.lookupEnum('Code').valuesById[response.code]}: ${response.message}`);
    }
    return response;
  });
}

/** Connects to the network of the node at an address, and returns what `use` makes of it. */
export async function withNetwork(text, use) {
  const address = multiaddr(text.trim());
  if (!address.getPeerId()) throw new Error('the address must end in /p2p/ and the peer ID');
  const host = await startHost(address);
  try {
    return await use(await discover(host, address));
  } finally {
    await host.stop();
  }
}

// Asks the node at an address what network it is in, and who holds which shards.
async function discover(host, address) {
  const first = { id: peerIdFromString(address.getPeerId()), addrs: [address.decapsulate('/p2p/' + address.getPeerId())] };
  const { state, height } = await ask(host, first, { getState: {} });
  const genesis = ledger.Genesis.decode(state.genesis);
  const roster = ledger.Roster.decode(state.roster);

  const nodes = roster.nodes.map((node) => ({
    node: node.id,
    id: peerIdFromMultihash(Digest.decode(node.peerId)),
    addrs: node.profile.addrs.map((addr) => multiaddr(addr)),
  }));
  const members = (committee) =>
    (committee?.seats ?? []).map((seat) => ({
      ...nodes.find(({ node }) => Buffer.compare(node, seat.node) === 0),
      blsKey: seat.blsKey,
      shards: seat.shards,
    }));
  const founder = peerIdOf(genesis.founderKey);
  return {
    host,
    id: labelledHash('genesis', state.genesis),
    shards: genesis.shards,
    epoch: state.epoch,
    height,
    founder: nodes.find(({ id }) => id.equals(founder)),
    current: members(roster.current),
    previous: state.changing ? members(roster.previous) : [],
  };
}

/** Makes a wallet of an Ed25519 private key in PEM. */
export async function wallet(pem) {
  const der = Buffer.from(pem.replace(/-----.*-----|\s/g, ''), 'base64');
  // In PKCS#8, such a key is always these 16 bytes and then the seed.
  if (der.length !== 48 || der.toString('hex', 0, 16) !== '302e020100300506032b657004220420') {
    throw new Error('the wallet is not an Ed25519 key; make one with `openssl genpkey -algorithm ed25519`');
  }
  const key = await generateKeyPairFromSeed('Ed25519', Uint8Array.from(der.subarray(16)));
  return {
    address: hash(ED25519, key.publicKey.raw),
    sign: async (digest) => Buffer.concat([ED25519, await key.sign(digest), key.publicKey.raw]),
  };
}

/** Has the founder execute a call, such as {register: {…}}, and returns the object that it made or changed. */
export async function submit(network, sender, call) {
  const transaction = { network: network.id, sender: sender.address, anchor: network.height, nonce: randomBytes(16), ...call };
  const body = ledger.Transaction.encode(transaction).finish();
  const signed = ledger.Signed.encode({ body, signature: await sender.sign(labelledHash('transaction', body)) }).finish();
  const { result } = await ask(network.host, network.founder, { network: network.id, submit: signed });
  return result.object;
}
