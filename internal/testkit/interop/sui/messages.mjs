// The ledger's records as messages of Sui's API, and read masks over them.
import { status } from '@grpc/grpc-js';
import { GrpcTypes as G } from '@mysten/sui/grpc';
import { Coin } from './layouts.mjs';
import { Rejection } from './ledger.mjs';

export const { grpcTransactionToTransactionData, transactionDataToGrpcTransaction } = await import(new URL('../client/transaction-resolver.mjs', import.meta.resolve('@mysten/sui/bcs')));

function pick(type, from, into, [name, ...rest], path) {
  const field = type.fields.find((f) => f.name === name);
  if (!field || (rest.length > 0 && field.kind !== 'message')) throw new Rejection(status.INVALID_ARGUMENT, `invalid read_mask path: ${path}`);
  const value = from?.[field.localName];
  if (rest.length > 0) pick(field.T(), value, value ? (into[field.localName] ??= {}) : {}, rest, path);
  else if (value !== undefined) into[field.localName] = value;
}

// masked keeps the fields of a message that a mask names, or else the default ones.
export function masked(type, message, mask, defaults) {
  const kept = {};
  for (const path of mask?.paths.length ? mask.paths : defaults.split(',')) pick(type, message, kept, path.split('.'), path);
  return kept;
}

export const timestamp = (ms) => ({ seconds: BigInt(Math.floor(ms / 1000)), nanos: (ms % 1000) * 1e6 });

function ownerMessage({ address, start, object, shared }) {
  const kinds = G.Owner_OwnerKind;
  if (start) return { kind: kinds.CONSENSUS_ADDRESS, address, version: BigInt(start) };
  if (shared) return { kind: kinds.SHARED, version: BigInt(shared) };
  return { kind: address ? kinds.ADDRESS : object ? kinds.OBJECT : kinds.IMMUTABLE, address: address ?? object };
}

export const objectMessage = (o) => ({
  objectId: o.id, version: BigInt(o.version), digest: o.digest, owner: ownerMessage(o.owner), objectType: o.type,
  contents: { name: o.type, value: o.bytes }, previousTransaction: o.previous,
  balance: o.layout === Coin && !o.garbled ? BigInt(Coin.parse(o.bytes).value) : undefined,
});

export const eventMessage = (e) => ({
  packageId: e.package, sender: e.sender, eventType: e.type, contents: { name: e.type, value: e.bytes }, checkpoint: BigInt(e.checkpoint),
  transactionDigest: e.digest, transactionIndex: BigInt(e.transactionIndex), eventIndex: e.eventIndex,
});

function errorMessage({ kind, message, abort }) {
  const errorDetails = abort ? { oneofKind: 'abort', abort: { abortCode: BigInt(abort.code), location: { module: abort.module } } } : { oneofKind: undefined };
  return { description: message, kind: G.ExecutionError_ExecutionErrorKind[kind], errorDetails };
}

// transactionMessage has a checkpoint and a time only if the endpoint has come that far.
export function transactionMessage(ledger, { data, digest, checkpoint, failure, gasUsed, changed, balanceChanges }, at) {
  const operations = G.ChangedObject_IdOperation;
  const changedObjects = changed.map(({ id, created, object }) => ({
    objectId: id, idOperation: created ? operations.CREATED : object ? operations.NONE : operations.DELETED,
    ...(object && { outputVersion: BigInt(object.version), outputDigest: object.digest, outputOwner: ownerMessage(object.owner), objectType: object.type }),
  }));
  return {
    digest, balanceChanges, ...(checkpoint <= at && { checkpoint: BigInt(checkpoint), timestamp: timestamp(ledger.timeOf(checkpoint)) }),
    transaction: data && { ...transactionDataToGrpcTransaction(data), digest, bcs: { name: 'TransactionData', value: data.bytes } },
    effects: { transactionDigest: digest, epoch: BigInt(ledger.suiEpoch), status: { success: !failure, error: failure && errorMessage(failure) }, gasUsed, changedObjects },
  };
}
