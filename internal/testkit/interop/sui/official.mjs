// What the official Walrus client makes of the stand-in.
import { ChannelCredentials } from '@grpc/grpc-js';
import { SuiGrpcClient } from '@mysten/sui/grpc';
import { Ed25519Keypair } from '@mysten/sui/keypairs/ed25519';
import { Transaction } from '@mysten/sui/transactions';
import { WalrusClient } from '@mysten/walrus';
import { GrpcTransport } from '@protobuf-ts/grpc-transport';

// withClient gives use a client that can reach the endpoint and nothing else.
// Its requests to storage nodes are only noted, in dialled.
async function withClient(deployment, endpoint, use) {
  const transport = new GrpcTransport({ host: endpoint.address, channelCredentials: ChannelCredentials.createInsecure() });
  const dialled = [];
  const fetch = async (url) => {
    dialled.push(url);
    throw new Error('there are no HTTP storage nodes');
  };
  try {
    return await use(new WalrusClient({
      suiClient: new SuiGrpcClient({ network: 'localnet', transport }),
      packageConfig: { systemObjectId: deployment.system, stakingPoolId: deployment.staking },
      storageNodeUrlScheme: 'http', storageNodeClientOptions: { fetch },
    }), dialled);
  } finally {
    transport.close();
  }
}

export const readCommittee = (deployment, endpoint) => withClient(deployment, endpoint, async (client, dialled) => {
  const [system, staking] = [await client.systemState(), await client.stakingState()];
  // The client shows its members' addresses only by dialling them, in order.
  await client.getVerifiedBlobStatus({ blobId: 'A'.repeat(43) }).catch(() => {});
  const members = staking.committee[0].contents.map(({ key, value }, i) => ({
    id: key, shards: value, key: Buffer.from(system.committee.members[i].public_key.bytes).toString('base64'),
    address: dialled[i]?.match(/^http:\/\/(.*)\/v1\/blobs\//)[1],
  }));
  return { epoch: staking.epoch, shards: staking.n_shards, members };
});

// describe spells out a transaction's commands, with each input in its place.
// Versions and mutability are left out: the official client adds them only when it sends.
export function describe({ inputs, commands }) {
  const argument = (arg) => {
    if (arg.$kind !== 'Input') return `${arg.$kind}(${arg[arg.$kind]})`;
    const { Pure, Object: object, UnresolvedObject } = inputs[arg.Input];
    return Pure ? Buffer.from(Pure.bytes, 'base64').toString('hex') : (UnresolvedObject ?? object[object.$kind]).objectId;
  };
  const list = (args) => args.map(argument).join(', ');
  return commands.map(({ MoveCall: call, SplitCoins, MergeCoins, TransferObjects }) => {
    if (call) return `${call.package}::${call.module}::${call.function}<${call.typeArguments}>(${list(call.arguments)})`;
    if (SplitCoins) return `split(${list([SplitCoins.coin, ...SplitCoins.amounts])})`;
    if (MergeCoins) return `merge(${list([MergeCoins.destination, ...MergeCoins.sources])})`;
    return `transfer(${list([...TransferObjects.objects, TransferObjects.address])})`;
  });
}

async function finish(transaction) {
  await transaction.prepareForSerialization({});
  return describe(transaction.getData());
}

// buildRegister encodes the blob itself, and pays from the owner's one WAL coin.
export const buildRegister = (deployment, endpoint, { data, epochs, deletable, owner }) => withClient(deployment, endpoint, async (client) => {
  const bytes = Uint8Array.from(Buffer.from(data, 'base64'));
  const { blobId, rootHash } = await client.computeBlobMetadata({ bytes });
  const transaction = new Transaction();
  const walCoin = transaction.object(deployment.ledger.owned(owner).find((o) => o.type === deployment.walCoin).id);
  return finish(client.registerBlobTransaction({ transaction, size: bytes.length, epochs, blobId, rootHash, deletable, owner, walCoin }));
});

// buildCertify checks and aggregates the members' confirmations itself.
export const buildCertify = (deployment, endpoint, { blobID, object, deletable, message, signatures }) => withClient(deployment, endpoint, (client) => {
  const confirmations = signatures.map((signature) => signature && { serializedMessage: message, signature });
  return finish(client.certifyBlobTransaction({ blobId: blobID, blobObjectId: object, deletable, confirmations }));
});

// webClient reaches the endpoint as a browser would. It never dials the relay, because it is told the tip.
function webClient(deployment, endpoint, tip) {
  const suiClient = new SuiGrpcClient({ network: 'localnet', baseUrl: endpoint.webURL });
  return new WalrusClient({
    suiClient, packageConfig: { systemObjectId: deployment.system, stakingPoolId: deployment.staking },
    uploadRelay: tip && { host: endpoint.webURL, sendTip: { address: tip.to, kind: { const: tip.mist } } },
  });
}

// runRegister registers data with attributes, and tips a relay in the same transaction.
export async function runRegister(deployment, endpoint, { secret, data, attributes, tip }) {
  const client = webClient(deployment, endpoint, tip);
  const bytes = Uint8Array.from(Buffer.from(data, 'base64'));
  const { blobId, rootHash, blobDigest, nonce } = await client.computeBlobMetadata({ bytes });
  const transaction = new Transaction();
  transaction.add(client.sendUploadRelayTip({ size: bytes.length, blobDigest, nonce }));
  const { blob, digest } = await client.executeRegisterBlobTransaction({
    transaction, signer: Ed25519Keypair.fromSecretKey(secret), size: bytes.length, epochs: 1, blobId, rootHash, deletable: true, attributes,
  });
  return { object: blob.id, digest, nonce: Buffer.from(nonce).toString('base64') };
}

// runCertify certifies a deletable blob, sets attributes on it, and returns all that it then has.
export async function runCertify(deployment, endpoint, { secret, blobID, object: blobObjectId, message, signatures, attributes }) {
  const [client, signer] = [webClient(deployment, endpoint), Ed25519Keypair.fromSecretKey(secret)];
  const confirmations = signatures.map((signature) => signature && { serializedMessage: message, signature });
  await client.executeCertifyBlobTransaction({ signer, blobId: blobID, blobObjectId, deletable: true, confirmations });
  await client.executeWriteBlobAttributesTransaction({ signer, blobObjectId, attributes });
  return client.readBlobAttributes({ blobObjectId });
}
