// The chain: every version of every object, and transactions in checkpoints.
import { blake2b } from '@noble/hashes/blake2.js';
import { normalizeStructTag, normalizeSuiAddress, toBase58, toHex } from '@mysten/sui/utils';
import { Clock, Coin } from './layouts.mjs';

export const hash = (data) => blake2b(typeof data === 'string' ? Buffer.from(data) : data, { dkLen: 32 });
export const idOf = (seed) => `0x${toHex(hash(seed))}`;
export const coinType = (token) => normalizeStructTag(`0x2::coin::Coin<${token}>`);
export const SUI = normalizeStructTag('0x2::sui::SUI');
export const CLOCK = normalizeSuiAddress('0x6');
const checkpointMs = 10;

// Rejection is a gRPC error.
export class Rejection extends Error {
  constructor(code, message) {
    super(message);
    this.code = code;
  }
}

// Failure ends a transaction with its gas spent and no other effect.
export class Failure extends Error {
  constructor(kind, message, abort) {
    super(message);
    Object.assign(this, { kind, abort });
  }
}

export function ensure(condition, module, code) {
  if (!condition) throw new Failure('MOVE_ABORT', `MoveAbort(${module}, ${code})`, { module, code });
}

export class Ledger {
  height = 1;
  suiEpoch = 7;
  gasPrice = 750n;
  // history maps an ID to its versions, oldest first: { checkpoint, object }, with no object once it is gone.
  history = new Map();
  transactions = new Map();
  events = [];
  // balances are address balances, by owner and token.
  balances = new Map();
  clockOffset = 0;
  #times = [0, Date.now()];
  #sealed = 0;
  #open = 0;

  constructor(seed) {
    this.seed = seed;
    this.genesis = toBase58(hash(`genesis ${seed}`));
  }

  now() {
    return Date.now() + this.clockOffset;
  }

  timeOf(checkpoint) {
    return this.#times[checkpoint];
  }

  // tick makes the checkpoints that are due. Requests call it, so the chain is
  // never seen to stand still, however busy the machine.
  tick() {
    for (let due = (performance.now() - this.#sealed) / checkpointMs; due >= 1; due--) this.seal();
  }

  seal() {
    this.#times[++this.height] = Math.max(this.now(), this.#times[this.height - 1]);
    this.#sealed = performance.now();
    this.#open = 0;
  }

  // object returns an object as of a checkpoint.
  object(id, at = Infinity) {
    if (id === CLOCK) {
      const bytes = Clock.serialize({ id, timestamp_ms: this.#times[at] ?? this.now() }).toBytes();
      const type = normalizeStructTag('0x2::clock::Clock');
      return { id, type, bytes, layout: Clock, version: Math.min(at, this.height), digest: toBase58(hash(bytes)), owner: { shared: 1 } };
    }
    return this.history.get(id)?.findLast((entry) => entry.checkpoint <= at)?.object;
  }

  version(id, version, at) {
    return this.history.get(id)?.find((entry) => entry.checkpoint <= at && entry.object?.version === version)?.object;
  }

  // owned includes objects that the address owns through consensus: their owner has a start version.
  owned(owner, at) {
    return [...this.history.keys()].map((id) => this.object(id, at)).filter((o) => o?.owner.address === owner);
  }

  // commit puts a transaction's changes into the open checkpoint.
  commit(changes, result) {
    const checkpoint = this.height + 1;
    const transactionIndex = this.#open++;
    const balanceChanges = changes.balanceChanges();
    for (const { id, object } of changes.written()) {
      if (!this.history.has(id)) this.history.set(id, []);
      this.history.get(id).push({ checkpoint, object });
    }
    for (const [key, amount] of changes.balances) this.balances.set(key, amount);
    const { digest, sender } = changes;
    this.events.push(...changes.events.map((e, eventIndex) => ({ ...e, sender, digest, checkpoint, transactionIndex, eventIndex })));
    this.transactions.set(digest, { ...result, digest, checkpoint, balanceChanges });
  }

  // decree makes a transaction of the test's own, outside the rules, and returns what act does.
  decree(act) {
    const changes = new Changes(this, toBase58(hash(`decree ${this.seed} ${this.transactions.size}`)), normalizeSuiAddress('0x0'));
    const result = act(changes);
    this.commit(changes, { changed: changes.written() });
    return result;
  }
}

// Changes are the objects that one transaction has touched. Each is a handle:
// { id, type, layout, owner, value }, where a handle without an owner is gone.
export class Changes {
  handles = new Map();
  events = [];
  balances = new Map();
  #made = 0;

  constructor(ledger, digest, sender, at = Infinity) {
    Object.assign(this, { ledger, digest, sender, at });
  }

  load(id) {
    if (!this.handles.has(id)) {
      const before = this.ledger.object(id, this.at);
      if (!before) return undefined;
      const { type, layout, owner } = before;
      this.handles.set(id, { id, type, layout, owner, before, value: layout.parse(before.bytes) });
    }
    return this.handles.get(id);
  }

  freshID() {
    return idOf(`${this.digest} ${this.#made++}`);
  }

  // create makes an object, or unwraps one if value has an ID that is in use.
  create(type, layout, value, owner) {
    const id = value.id ?? this.freshID();
    const handle = { id, type, layout, owner, value: { ...value, id }, created: !value.id };
    this.handles.set(id, handle);
    return handle;
  }

  mint(token, amount, owner) {
    return this.create(coinType(token), Coin, { value: amount }, owner && { address: owner });
  }

  // destroy deletes or wraps an object.
  destroy(handle) {
    Object.assign(handle, { owner: undefined, moved: true });
  }

  balance(owner, token) {
    const key = `${owner} ${token}`;
    return this.balances.get(key) ?? this.ledger.balances.get(key) ?? 0n;
  }

  credit(owner, token, amount) {
    this.balances.set(`${owner} ${token}`, this.balance(owner, token) + amount);
  }

  // balanceChanges returns the net change of each address in each token, in coins and address balance together.
  balanceChanges() {
    const sums = new Map([...this.balances].map(([key, amount]) => [key, amount - (this.ledger.balances.get(key) ?? 0n)]));
    for (const { type, owner, value, before } of [...this.handles.values()].filter((h) => h.layout === Coin)) {
      const count = (address, amount) => {
        const key = `${address} ${type.match(/<(.*)>/)[1]}`;
        if (address) sums.set(key, (sums.get(key) ?? 0n) + amount);
      };
      count(owner?.address, BigInt(value.value));
      if (before) count(before.owner.address, -BigInt(Coin.parse(before.bytes).value));
    }
    return [...sums].filter(([, amount]) => amount !== 0n).map(([key, amount]) => ({ address: key.split(' ')[0], coinType: key.split(' ')[1], amount: `${amount}` }));
  }

  // version is above that of every object touched so far.
  version() {
    return 1 + Math.max(1, ...[...this.handles.keys()].map((id) => this.ledger.history.get(id)?.findLast((e) => e.object)?.object.version ?? 0));
  }

  // written returns the new version of each object that changed. As on Sui, a
  // mutable input counts as changed, and all get the same version.
  written() {
    const handles = [...this.handles.values()].filter((h) => h.id !== CLOCK);
    const version = this.version();
    return handles.flatMap(({ id, type, layout, owner, value, before, created, mutable }) => {
      if (!owner) return before ? [{ id }] : [];
      const bytes = layout.serialize(value, { maxSize: 1 << 18 }).toBytes();
      if (before && !mutable && owner === before.owner && Buffer.compare(bytes, before.bytes) === 0) return [];
      const digest = toBase58(hash(`${id} ${version} ${toHex(bytes)}`));
      return [{ id, created, object: { id, type, layout, owner, bytes, version, digest, previous: this.digest } }];
    });
  }
}
