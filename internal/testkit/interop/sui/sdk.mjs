// A user of the official SDK, unchanged, against real nodes. The argument is a JSON task, and the result is printed as JSON.
import { createHash, randomBytes } from 'node:crypto';
import { SuiGrpcClient } from '@mysten/sui/grpc';
import { Ed25519Keypair } from '@mysten/sui/keypairs/ed25519';
import { WalrusClient, WalrusFile } from '@mysten/walrus';
import { readInChromium } from './browser.mjs';

const task = JSON.parse(process.argv[2]);
const signer = Ed25519Keypair.fromSecretKey(task.secret);
const packageConfig = { systemObjectId: task.system, stakingPoolId: task.staking };
const connect = (uploadRelay) => new WalrusClient({
  suiClient: new SuiGrpcClient({ network: 'localnet', baseUrl: task.fullNode }), packageConfig, uploadRelay,
});
const sha256 = (bytes) => createHash('sha256').update(bytes).digest('hex');

async function write(client, size, deletable) {
  const blob = new Uint8Array(randomBytes(size));
  const { blobId } = await client.writeBlob({ blob, deletable, epochs: 2, signer });
  return { id: blobId, sha256: sha256(blob) };
}

const client = connect();
const written = [
  await write(client, 300_000, true),
  await write(client, 11, false),
  await write(connect({ host: task.plainRelay }), 70_000, false),
  await write(connect({ host: task.tippedRelay, sendTip: { max: 1_000_000 } }), 70_000, true),
];

const files = Object.entries(task.files).map(([identifier, text]) => WalrusFile.from({ identifier, contents: new TextEncoder().encode(text) }));
const ids = (await client.writeFiles({ files, deletable: true, epochs: 2, signer })).map(({ id }) => id);
async function readFiles(ids) {
  const texts = {};
  for (const file of await connect().getFiles({ ids })) texts[await file.getIdentifier()] = await file.text();
  return texts;
}

const read = {};
for (const blobId of [...task.read, written[0].id]) read[blobId] = sha256(await client.readBlob({ blobId }));

console.log(JSON.stringify({
  written, read, files: await readFiles(ids), patchIDs: ids, patches: await readFiles(task.patchIDs),
  status: (await client.getVerifiedBlobStatus({ blobId: written[1].id })).type,
  inChromium: await readInChromium({ fullNode: task.fullNode, packageConfig, blobId: task.read[0] }, process.env.NODE_EXTRA_CA_CERTS),
}));
