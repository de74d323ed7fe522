// What the peer needs in Node. platform.browser.mjs has the same for a browser.
import { readFileSync } from 'node:fs';
import { tcp } from '@libp2p/tcp';
import { webSockets } from '@libp2p/websockets';

// js-libp2p is written for Node 22, which has this.
Promise.withResolvers ??= () => {
  const resolvers = {};
  resolvers.promise = new Promise((resolve, reject) => Object.assign(resolvers, { resolve, reject }));
  return resolvers;
};

export const protoFiles = ['protocols/walrus.proto', 'chain/local/internal/pb/records.proto', 'chain/local/internal/pb/ledger.proto']
  .map((path) => readFileSync(new URL(`../../../../${path}`, import.meta.url), 'utf8'));

/** WebSocket if the address has it, and TCP if not. */
export const transportFor = (address) => (address.protoNames().some((name) => ['ws', 'wss'].includes(name)) ? webSockets() : tcp());
