// /walrus/ledger/1: the committee, and transactions. See docs/ledger-protocol.md.
import { createPublicKey, randomBytes, sign } from 'node:crypto';
import { peerIdFromMultihash, peerIdFromString } from '@libp2p/peer-id';
import { multiaddr } from '@multiformats/multiaddr';
import * as Digest from 'multiformats/hashes/digest';
import { hash } from './encoding.mjs';
import { peerIdFromPublicKey, publicKeyFromProtobuf } from './p256.mjs';
import { exchange, ledger, littleEndian } from './wire.mjs';

const ED25519 = Buffer.of(0);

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

/** Asks the node at an address what network it is in, and who holds which shards. */
export async function discover(host, address) {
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
  const founder = peerIdFromPublicKey(publicKeyFromProtobuf(genesis.founderKey));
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

/** Makes a wallet of a node:crypto Ed25519 private key. */
export function wallet(key) {
  const publicKey = Buffer.from(createPublicKey(key).export({ format: 'jwk' }).x, 'base64url');
  return {
    address: hash(ED25519, publicKey),
    sign: (digest) => Buffer.concat([ED25519, sign(null, digest, key), publicKey]),
  };
}

/** Has the founder execute a call, such as {register: {…}}, and returns the object that it made or changed. */
export async function submit(network, sender, call) {
  const transaction = { network: network.id, sender: sender.address, anchor: network.height, nonce: randomBytes(16), ...call };
  const body = ledger.Transaction.encode(transaction).finish();
  const signed = ledger.Signed.encode({ body, signature: sender.sign(labelledHash('transaction', body)) }).finish();
  const { result } = await ask(network.host, network.founder, { network: network.id, submit: signed });
  return result.object;
}
