// The module system. Each function is its parameters' types and its rules.
import { bcs } from '@mysten/sui/bcs';
import { toHex } from '@mysten/sui/utils';
import { bls12381_min_pk_verify_aggregate as verifyAggregate } from '@mysten/walrus-wasm';
import { dropAttributes } from './blobs.mjs';
import * as L from './layouts.mjs';
import { ensure, hash } from './ledger.mjs';

export const isQuorum = (weight, shards) => 3 * weight >= 2 * shards + 1;
const isOneCorrect = (weight, shards) => 3 * weight >= shards + 1;
const units = (bytes) => (BigInt(bytes) + 0xfffffn) >> 20n;

// verify checks a signature of one or more keys with the official code.
export function verify(keys, message, signature) {
  try {
    return verifyAggregate(keys.map((key) => Array.from(key)), Uint8Array.from(message), Uint8Array.from(signature));
  } catch {
    return false; // not a point
  }
}

// certified returns the body of a message that enough members have signed.
function certified({ committee }, signature, bitmap, message, enough, type) {
  const { members } = committee;
  const signed = (i) => (bitmap[i >> 3] >> (i & 7)) & 1;
  ensure(bitmap.length <= Math.ceil(members.length / 8), 'bls_aggregate', 0);
  for (let i = members.length; i < 8 * bitmap.length; i++) ensure(!signed(i), 'bls_aggregate', 0);
  const signers = members.filter((_, i) => signed(i));
  ensure(enough(signers.reduce((sum, m) => sum + m.weight, 0), committee.n_shards), 'bls_aggregate', 2);
  ensure(verify(signers.map((m) => m.public_key.bytes), message, signature), 'bls_aggregate', 1);
  const bytes = Buffer.from(message);
  ensure(bytes[1] === 0, 'messages', 3);
  ensure(bytes[2] === 3, 'messages', 0);
  ensure(bytes.readUInt32LE(3) === committee.epoch, 'messages', 1);
  ensure(bytes[0] === type, 'messages', 2);
  return { blobID: bcs.u256().parse(Uint8Array.from(bytes.subarray(7, 39))), rest: bytes.subarray(39) };
}

function charge(coin, price) {
  ensure(BigInt(coin.value.value) >= price, 'balance', 2);
  coin.value.value = BigInt(coin.value.value) - price;
}

// book pays for size bytes from `from` to `to` epochs ahead.
function book(system, size, from, to, coin) {
  const ring = system.future_accounting;
  ensure(to > from && to <= ring.length, 'system_state_inner', 2);
  charge(coin, units(size) * BigInt(system.storage_price_per_unit_size) * BigInt(to - from));
  ensure(BigInt(size) > 0n, 'system_state_inner', 11);
  for (let ahead = from; ahead < to; ahead++) {
    const slot = ring.ring_buffer[(ring.current_index + ahead) % ring.length];
    slot.used_capacity = BigInt(slot.used_capacity) + BigInt(size);
    ensure(slot.used_capacity <= BigInt(system.total_capacity_size), 'system_state_inner', 1);
  }
  system.used_capacity_size = ring.ring_buffer[ring.current_index].used_capacity;
}

const eventFields = (blob) => ({ ...blob, object_id: blob.id, end_epoch: blob.storage.end_epoch });
const unexpired = (c, blob) => ensure(c.system.committee.epoch < blob.storage.end_epoch, 'blob', 2);
const storageObject = (c, value) => c.tx.create(c.deployment.type('storage_resource::Storage'), L.Storage, value);

export const system = {
  reserve_space: ['&mut System, u64, u32, &mut WAL', (c, _, storage_size, epochs, coin) => {
    const { epoch } = c.system.committee;
    book(c.system, storage_size, 0, epochs, coin);
    return storageObject(c, { start_epoch: epoch, end_epoch: epoch + epochs, storage_size });
  }],

  register_blob: ['&mut System, Storage, u256, u256, u64, u8, bool, &mut WAL', (c, _, { value: storage }, blob_id, root_hash, size, encoding_type, deletable, coin) => {
    const { epoch, n_shards } = c.system.committee;
    ensure(storage.start_epoch <= epoch && epoch < storage.end_epoch, 'blob', 2);
    ensure(encoding_type === 1, 'encoding', 0);
    const encoded = L.encodedBlobLength(Number(size), n_shards);
    ensure(encoded <= Number(storage.storage_size), 'blob', 3);
    ensure(bcs.u256().parse(hash(L.BlobIdDerivation.serialize({ encoding_type, size, root_hash }).toBytes())) === blob_id, 'blob', 6);
    charge(coin, units(encoded) * BigInt(c.system.write_price_per_unit_size));
    const blob = c.tx.create(c.deployment.type('blob::Blob'), L.Blob, { registered_epoch: epoch, blob_id, size, encoding_type, certified_epoch: null, storage, deletable });
    c.emit('BlobRegistered', { ...eventFields(blob.value), epoch });
    return blob;
  }],

  certify_blob: ['&System, &mut Blob, bytes, bytes, bytes', (c, _, { value: blob }, signature, bitmap, message) => {
    const { blobID, rest } = certified(c.system, signature, bitmap, message, isQuorum, 1);
    ensure(blobID === blob.blob_id, 'blob', 6);
    ensure(blob.certified_epoch === null, 'blob', 5);
    unexpired(c, blob);
    ensure(blob.deletable === (rest[0] === 1), 'blob', 9);
    ensure(!blob.deletable || `0x${toHex(rest.subarray(1))}` === blob.id, 'blob', 10);
    blob.certified_epoch = c.system.committee.epoch;
    c.emit('BlobCertified', { ...eventFields(blob), epoch: blob.certified_epoch, is_extension: false });
  }],

  extend_blob: ['&mut System, &mut Blob, u32, &mut WAL', (c, _, { value: blob }, epochs, coin) => {
    const from = blob.storage.end_epoch - c.system.committee.epoch;
    ensure(blob.certified_epoch !== null, 'blob', 0);
    unexpired(c, blob);
    book(c.system, blob.storage.storage_size, from, from + epochs, coin);
    blob.storage.end_epoch += epochs;
    c.emit('BlobCertified', { ...eventFields(blob), epoch: blob.certified_epoch, is_extension: true });
  }],

  delete_blob: ['&System, Blob', (c, _, { value: blob }) => {
    const { epoch } = c.system.committee;
    ensure(blob.deletable, 'blob', 1);
    unexpired(c, blob);
    dropAttributes(c, blob.id);
    c.emit('BlobDeleted', { ...eventFields(blob), epoch, was_certified: blob.certified_epoch !== null });
    return storageObject(c, blob.storage);
  }],

  invalidate_blob_id: ['&System, bytes, bytes, bytes', (c, _, signature, bitmap, message) => {
    const { blobID } = certified(c.system, signature, bitmap, message, isOneCorrect, 2);
    c.emit('InvalidBlobID', { epoch: c.system.committee.epoch, blob_id: blobID });
  }],
};
