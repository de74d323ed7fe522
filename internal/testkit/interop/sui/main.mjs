// A stand-in for Sui full nodes with the Walrus contracts on them. It is no Move
// VM: the contracts' rules are restated in system.mjs and staking.mjs.
//
// internal/testkit/suitest steers it: each line of standard input is [command, argument]
// in JSON, and is answered by { result } or { error }. It ends with its input.
import { createInterface } from 'node:readline';
import { reassign, shardCounts } from './apportion.mjs';
import { Deployment } from './deployment.mjs';
import { Endpoint } from './endpoint.mjs';
import { Changes, Ledger, SUI, idOf } from './ledger.mjs';
import { buildCertify, buildRegister, describe, readCommittee, runCertify, runRegister } from './official.mjs';
import { Services } from './services.mjs';
import { addPool, changeEpoch, dueAt, endVoting, setStake, updatePrices } from './staking.mjs';

let ledger, deployment, services;
const endpoints = [];

const decree = (act) => ledger.decree((tx) => act(deployment.on(tx)));

// reachDue moves the clock to the next timed call and by extra more, if it is not yet there.
function reachDue(c, extra = 0) {
  const due = dueAt(c.staking);
  if (due === undefined) throw new Error('an epoch change is under way');
  ledger.clockOffset += Math.max(0, due + extra - ledger.now());
  return Math.max(due, ledger.now());
}

const commands = {
  start(options) {
    ledger = new Ledger(options.seed);
    deployment = new Deployment(ledger, options);
    services = new Services(deployment);
    const { system, staking, treasury, exchange } = deployment;
    return { system, staking, treasury, exchange, chainID: ledger.genesis };
  },
  async addEndpoint() {
    const endpoint = new Endpoint(services);
    await endpoint.listen();
    endpoints.push(endpoint);
    return { addr: endpoint.address, webURL: endpoint.webURL };
  },
  setFaults: ({ endpoint, faults }) => endpoints[endpoint].setFaults(faults),
  prune(endpoint) {
    ledger.seal();
    endpoints[endpoint].lowest = ledger.height;
  },
  traffic: (endpoint) => ({ requests: endpoints[endpoint].requests, refused: endpoints[endpoint].refused }),
  transactions() {
    const ran = [...services.sent.keys()].flatMap((digest) => ledger.transactions.get(digest) ?? []);
    return { signed: services.sent.size, executed: ran.length, failed: ran.filter((tx) => tx.failure).length, equivocations: services.equivocations };
  },

  lastFailed: () => [...ledger.transactions.values()].findLast((tx) => tx.failure).digest,

  give: ({ address, wal, coins, balance }) => ledger.decree((tx) => {
    const token = wal ? deployment.wal : SUI;
    for (const amount of coins) tx.mint(token, BigInt(amount), address);
    tx.credit(address, token, BigInt(balance));
  }),
  ownThroughConsensus: (address) => ledger.decree((tx) => {
    for (const { id } of ledger.owned(address)) tx.load(id).owner = { address, start: tx.version() };
  }),
  advanceClock(ms) {
    ledger.clockOffset += ms;
  },
  advanceSuiEpoch({ epochs, gasPrice }) {
    ledger.suiEpoch += epochs;
    ledger.gasPrice = BigInt(gasPrice);
  },
  makeDue: () => decree((c) => reachDue(c, Math.ceil(c.staking.epoch_duration / 10))),
  endVoting: () => decree((c) => endVoting(c, reachDue(c))),
  startChange() {
    decree((c) => c.staking.next_committee || endVoting(c, reachDue(c)));
    decree((c) => changeEpoch(c, reachDue(c)));
  },
  setStake: ({ node, stake }) => decree((c) => setStake(c, node, BigInt(stake))),
  setPrices: ({ storage, write }) => decree((c) => {
    for (const { key } of c.staking.committee[0].contents) Object.assign(c.pool(key).voting_params, { storage_price: storage, write_price: write });
    updatePrices(c);
  }),
  addPool: ({ name, address, key, networkKey }) => decree((c) => addPool(c, {
    name, address, metadata: { image_url: '', project_url: '', description: '', extra_fields: { contents: [] } }, key: Buffer.from(key, 'base64'), networkKey: Buffer.from(networkKey, 'base64'), commission: 0,
    voting_params: { storage_price: 1, write_price: 1, node_capacity: 2 ** 40 },
  })),
  setMetadata: ({ node, metadata: { extra_fields, ...texts } }) => decree((c) => {
    Object.assign(c.metadataOf(node), texts, { extra_fields: { contents: (extra_fields ?? []).map(([key, value]) => ({ key, value })) } });
  }),
  metadata(node) {
    const { extra_fields, ...texts } = deployment.on(new Changes(ledger)).metadataOf(node);
    return { ...texts, extra_fields: extra_fields.contents.map(({ key, value }) => [key, value]) };
  },
  upgrade: () => ledger.decree((tx) => deployment.upgrade(tx)),
  emit: (events) => decree((c) => {
    for (const { name, fields, lookAlike, upgradeFirst } of events) {
      if (upgradeFirst) deployment.upgrade(c.tx);
      c.emit(name, fields, lookAlike ? idOf('impostor') : undefined);
    }
  }),

  shardCounts: ({ stakes, shards }) => shardCounts(stakes.map(BigInt), shards),
  reassign: ({ old, targets }) => reassign(old, new Map(targets.map(({ key, count }) => [key, count]))),
  commandsOf: (digest) => describe(services.sent.get(digest)),
  officialCommittee: () => readCommittee(deployment, endpoints[0]),
  officialRegister: (request) => buildRegister(deployment, endpoints[0], request),
  officialCertify: (request) => buildCertify(deployment, endpoints[0], request),
  officialRunRegister: (request) => runRegister(deployment, endpoints[0], request),
  officialRunCertify: (request) => runCertify(deployment, endpoints[0], request),
};

for await (const line of createInterface({ input: process.stdin })) {
  const [name, argument] = JSON.parse(line);
  try {
    ledger?.tick();
    const result = await commands[name](argument);
    ledger.seal(); // what a command does is visible when it returns
    console.log(JSON.stringify({ result }));
  } catch (error) {
    console.log(JSON.stringify({ error: error.stack }));
  }
}
process.exit(0);
