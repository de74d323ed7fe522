// The methods of Sui's API. Each gets the request and a view: the endpoint's
// faults, and the checkpoints from `lowest` to `at` that it has.
import { status } from '@grpc/grpc-js';
import { GrpcTypes as G } from '@mysten/sui/grpc';
import { isValidSuiAddress, normalizeStructTag, toBase64 } from '@mysten/sui/utils';
import { verifyTransactionSignature } from '@mysten/sui/verify';
import { check, parse, run } from './execute.mjs';
import { events } from './layouts.mjs';
import { Rejection, coinType } from './ledger.mjs';
import { eventMessage, masked, objectMessage, timestamp, transactionMessage } from './messages.mjs';
import { resolve } from './resolve.mjs';

function found(value, what) {
  if (!value) throw new Rejection(status.NOT_FOUND, `${what} not found`);
  return value;
}

// spend uses up one of a counted fault, if any is left.
export function spend(faults, name) {
  return faults[name] > 0 && faults[name]-- > 0;
}

const asSent = (item, faults) => (faults.garbled ? { ...item, garbled: true, bytes: item.bytes?.slice(0, 3) } : item);

export class Services {
  // sent is every signed transaction that has arrived, by digest.
  sent = new Map();
  // locks maps an owned object's version to the first transaction signed for it.
  locks = new Map();
  equivocations = 0;

  constructor(deployment) {
    Object.assign(this, { deployment, ledger: deployment.ledger });
  }

  getServiceInfo(_, { at, lowest }) {
    const { genesis, suiEpoch } = this.ledger;
    return { chainId: genesis, epoch: BigInt(suiEpoch), checkpointHeight: BigInt(at), timestamp: timestamp(this.ledger.timeOf(at)), lowestAvailableCheckpoint: BigInt(lowest) };
  }

  getEpoch({ readMask }) {
    return { epoch: masked(G.Epoch, { epoch: BigInt(this.ledger.suiEpoch), referenceGasPrice: this.ledger.gasPrice }, readMask, 'epoch') };
  }

  batchGetObjects({ requests, readMask }, { at, faults }) {
    if (requests.length > 1000 || !requests.every((r) => isValidSuiAddress(r.objectId))) throw new Rejection(status.INVALID_ARGUMENT, 'too many objects, or a bad ID');
    return {
      objects: requests.map(({ objectId, version }) => {
        const object = version === undefined ? this.ledger.object(objectId, at) : this.ledger.version(objectId, Number(version), at);
        if (!object || objectId === faults.lacks) return { result: { oneofKind: 'error', error: { code: status.NOT_FOUND, message: `object ${objectId} not found`, details: [] } } };
        return { result: { oneofKind: 'object', object: G.Object.create(masked(G.Object, objectMessage(asSent(object, faults)), readMask, 'object_id,version,digest')) } };
      }),
    };
  }

  getTransaction({ digest, readMask }, { at, lowest }) {
    const tx = this.ledger.transactions.get(digest);
    found(tx?.checkpoint >= lowest && tx.checkpoint <= at, `transaction ${digest}`);
    return { transaction: masked(G.ExecutedTransaction, transactionMessage(this.ledger, tx, at), readMask, 'digest') };
  }

  // Objects are paged before they are filtered, so a page may be short or empty.
  listOwnedObjects({ owner, objectType, pageSize, pageToken, readMask }, { at, faults }) {
    const after = Buffer.from(pageToken ?? []).toString();
    const rest = this.ledger.owned(owner, at).filter((o) => o.id > after).sort((a, b) => (a.id < b.id ? -1 : 1));
    const page = rest.slice(0, Math.min(pageSize || 50, faults.pageSize || 1000));
    return {
      objects: page.filter((o) => !objectType || o.type === normalizeStructTag(objectType)).map((o) => masked(G.Object, objectMessage(o), readMask, 'object_id,version,object_type')),
      nextPageToken: page.length < rest.length ? Buffer.from(page.at(-1).id) : undefined,
    };
  }

  getBalance({ owner, coinType: name }, { at }) {
    const token = normalizeStructTag(name);
    const coinBalance = this.ledger.owned(owner, at).filter((o) => o.type === coinType(token)).reduce((sum, o) => sum + BigInt(o.layout.parse(o.bytes).value), 0n);
    const addressBalance = this.ledger.balances.get(`${owner} ${token}`) ?? 0n;
    return { balance: { coinType: token, balance: coinBalance + addressBalance, addressBalance, coinBalance } };
  }

  getPackage({ packageId }, { at }) {
    const { packages } = this.deployment;
    const version = found(this.ledger.object(packageId, at) && packages.indexOf(packageId) + 1, `package ${packageId}`);
    const datatypes = Object.entries(events).filter(([, e]) => e.since <= version).map(([name, e]) => ({ module: 'events', name, definingId: packages[e.since - 1] }));
    const modules = [{ name: 'blob', datatypes: [{ module: 'blob', name: 'Blob', definingId: packages[0] }] }, { name: 'events', datatypes }];
    return { package: { storageId: packageId, originalId: packages[0], version: BigInt(version), modules } };
  }

  getFunction({ packageId, moduleName, name }) {
    found(this.deployment.packages.includes(packageId) && `${moduleName}::${name}` === 'staking::stake_with_pool', `function ${name}`);
    const datatype = (typeName, ...typeParameterInstantiation) => ({ type: G.OpenSignatureBody_Type.DATATYPE, typeName, typeParameterInstantiation });
    const parameters = [
      { reference: G.OpenSignature_Reference.MUTABLE, body: datatype(this.deployment.type('staking::Staking')) },
      { body: datatype(normalizeStructTag('0x2::coin::Coin'), datatype(this.deployment.wal)) },
      { body: datatype(normalizeStructTag('0x2::object::ID')) },
    ];
    return { function: { name, parameters } };
  }

  simulateTransaction({ transaction, readMask, doGasSelection }, { at }) {
    const data = parse(transaction.bcs ? Uint8Array.from(transaction.bcs.value) : resolve(this.deployment, transaction, doGasSelection, at));
    check(this.ledger, data, at);
    const { result } = run(this.deployment, data, at);
    return masked(G.SimulateTransactionResponse, { transaction: transactionMessage(this.ledger, { ...result, digest: data.digest }, at) }, readMask, 'transaction.digest');
  }

  async executeTransaction({ transaction, signatures, readMask }, { faults }) {
    const bytes = Uint8Array.from(transaction.bcs.value);
    const data = parse(bytes);
    await verifyTransactionSignature(bytes, toBase64(signatures[0].bcs.value), { address: data.sender }).catch((error) => {
      throw new Rejection(status.INVALID_ARGUMENT, `invalid signature: ${error.message}`);
    });
    this.sent.set(data.digest, data);
    if (!this.ledger.transactions.has(data.digest) || faults.forgetful) {
      check(this.ledger, data, Infinity);
      this.#lock(data);
      if (spend(faults, 'loseRequests')) throw new Rejection(status.UNAVAILABLE, 'the validators did not answer');
      const { changes, result } = run(this.deployment, data, Infinity, spend(faults, 'congest'));
      this.ledger.commit(changes, result);
    }
    if (spend(faults, 'loseReplies')) throw new Rejection(status.UNAVAILABLE, 'connection reset');
    return { transaction: masked(G.ExecutedTransaction, transactionMessage(this.ledger, this.ledger.transactions.get(data.digest), 0), readMask, 'effects.status') };
  }

  #lock({ owned, digest }) {
    const keys = owned.map((ref) => `${this.ledger.suiEpoch} ${ref.objectId} ${ref.version}`);
    if (keys.some((key) => (this.locks.get(key) ?? digest) !== digest)) {
      this.equivocations++;
      throw new Rejection(status.FAILED_PRECONDITION, 'an input is locked by another transaction');
    }
    for (const key of keys) this.locks.set(key, digest);
  }

  // listEvents returns the frames of a stream. A cursor is a count of events
  // passed, which only the endpoint that gave it out takes back.
  listEvents({ readMask, startCheckpoint, filter, options }, { at, lowest, faults, name }) {
    const start = Number(startCheckpoint ?? lowest);
    if (start < lowest) throw new Rejection(status.OUT_OF_RANGE, `checkpoint ${start} is pruned`);
    const [issuer, passed] = options?.after?.length ? Buffer.from(options.after).toString().split(' ') : [name, 0];
    if (issuer !== name) throw new Rejection(status.INVALID_ARGUMENT, 'invalid cursor');
    const matches = (e) => faults.ignoreFilter || !filter || filter.terms.some((term) => term.literals.every(
      ({ negated, predicate }) => `${e.type}::`.startsWith(`${predicate.eventType.eventType}::`) !== negated));
    const tip = at - (faults.indexLag ?? 0);
    const watermark = (count, checkpoint) => ({ cursor: Buffer.from(`${name} ${count}`), checkpoint: checkpoint >= start ? BigInt(checkpoint) : undefined });
    const limit = Math.min(options?.limit || 50, faults.pageSize || 1000);
    const all = this.ledger.events;
    const frames = [];
    let i = Math.max(Number(passed), all.findLastIndex((e) => e.checkpoint < start) + 1);
    for (const first = i; all[i]?.checkpoint <= tip; i++) {
      const e = all[i];
      if (i - first >= 4 * limit) return [...frames, { watermark: watermark(i, e.checkpoint - 1), end: { reason: G.QueryEndReason.SCAN_LIMIT } }];
      if (!matches(e)) continue;
      frames.push({ event: masked(G.Event, eventMessage(asSent(e, faults)), readMask, 'event_type'), watermark: watermark(i + 1, e.checkpoint - 1) });
      if (frames.length === limit) return frames.with(-1, { ...frames.at(-1), end: { reason: G.QueryEndReason.ITEM_LIMIT } });
    }
    return [...frames, { watermark: watermark(i, tip), end: { reason: G.QueryEndReason.LEDGER_TIP } }];
  }
}
