import { createPrivateKey } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { multiaddr } from '@multiformats/multiaddr';
import { read, store } from './blobs.mjs';
import { discover, wallet } from './ledger.mjs';
import { startHost } from './wire.mjs';

const USAGE = `usage: node main.mjs address WALLET
       node main.mjs store MULTIADDR WALLET FILE [--permanent]
       node main.mjs read MULTIADDR BLOB_ID FILE`;

const loadWallet = (path) => wallet(createPrivateKey(readFileSync(path)));

async function connected(text, use) {
  const address = multiaddr(text);
  if (!address.getPeerId()) throw new Error('the address must end in /p2p/ and the peer ID');
  const host = await startHost(address);
  try {
    return await use(await discover(host, address));
  } finally {
    await host.stop();
  }
}

const [command, ...args] = process.argv.slice(2);
try {
  if (command === 'address' && args.length === 1) {
    console.log('0x' + loadWallet(args[0]).address.toString('hex'));
  } else if (command === 'store' && (args.length === 3 || args.slice(3).join() === '--permanent')) {
    const id = await connected(args[0], (network) => store(network, loadWallet(args[1]), readFileSync(args[2]), !args[3]));
    console.log(id.toString('base64url'));
  } else if (command === 'read' && args.length === 3) {
    writeFileSync(args[2], await connected(args[0], (network) => read(network, Buffer.from(args[1], 'base64url'))));
  } else {
    throw new Error(USAGE);
  }
} catch (error) {
  console.error(error.message);
  process.exitCode = 1;
}
