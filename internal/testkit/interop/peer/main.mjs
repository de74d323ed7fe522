// The peer as a command, for Node.
import { readFileSync, writeFileSync } from 'node:fs';
import { read, store } from './blobs.mjs';
import { wallet, withNetwork } from './ledger.mjs';

const USAGE = `usage: node main.mjs address WALLET
       node main.mjs store MULTIADDR WALLET FILE [--permanent]
       node main.mjs read MULTIADDR BLOB_ID FILE`;

const loadWallet = (path) => wallet(readFileSync(path, 'utf8'));

const [command, ...args] = process.argv.slice(2);
try {
  if (command === 'address' && args.length === 1) {
    console.log('0x' + (await loadWallet(args[0])).address.toString('hex'));
  } else if (command === 'store' && (args.length === 3 || args.slice(3).join() === '--permanent')) {
    const sender = await loadWallet(args[1]);
    console.log(await withNetwork(args[0], (network) => store(network, sender, readFileSync(args[2]), !args[3])));
  } else if (command === 'read' && args.length === 3) {
    writeFileSync(args[2], await withNetwork(args[0], (network) => read(network, args[1])));
  } else {
    throw new Error(USAGE);
  }
} catch (error) {
  console.error(error.message);
  process.exitCode = 1;
}
