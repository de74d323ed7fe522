// The modules blob, metadata and shared_blob, and the package wal_exchange. Each function is its parameters' types and its rules.
import { bcs } from '@mysten/sui/bcs';
import { deriveDynamicFieldID } from '@mysten/sui/utils';
import { emptyMap, fieldType } from './deployment.mjs';
import * as L from './layouts.mjs';
import { ensure } from './ledger.mjs';
import { system } from './system.mjs';

const attributesID = (blobID) => deriveDynamicFieldID(blobID, 'vector<u8>', bcs.string().serialize('metadata').toBytes());
const attributesOf = (c, blobID) => c.tx.load(attributesID(blobID));
const valueOf = (coin) => BigInt(coin.value.value);

function addAttributes(c, blobID, value) {
  ensure(!attributesOf(c, blobID), 'blob', 7);
  const type = fieldType('vector<u8>', c.deployment.type('metadata::Metadata'));
  return c.tx.create(type, L.AttributesField, { id: attributesID(blobID), name: 'metadata', value }, { object: blobID });
}

export function dropAttributes(c, blobID) {
  const field = attributesOf(c, blobID);
  if (field) c.tx.destroy(field);
}

// upsert moves a key that exists to the end.
function upsert({ metadata: map }, key, value) {
  map.contents = [...map.contents.filter((entry) => entry.key !== key), { key, value }];
}

export const metadata = {
  new: ['', (c) => ({ type: c.deployment.type('metadata::Metadata'), value: { metadata: emptyMap() } })],
  insert_or_update: ['&mut Metadata, string, string', (_, { value: attributes }, key, value) => upsert(attributes, key, value)],
};

export const blob = {
  add_metadata: ['&mut Blob, Metadata', (c, { id }, { value }) => void addAttributes(c, id, value)],
  insert_or_update_metadata_pair: ['&mut Blob, string, string', (c, { id }, key, value) => {
    upsert((attributesOf(c, id) ?? addAttributes(c, id, { metadata: emptyMap() })).value.value, key, value);
  }],
  remove_metadata_pair: ['&mut Blob, string', (c, { id }, key) => {
    ensure(attributesOf(c, id), 'blob', 8);
    const { metadata: map } = attributesOf(c, id).value.value;
    ensure(map.contents.some((entry) => entry.key === key), 'vec_map', 1);
    map.contents = map.contents.filter((entry) => entry.key !== key);
  }],
  take_metadata: ['&mut Blob', (c, { id }) => {
    const field = attributesOf(c, id);
    ensure(field, 'blob', 8);
    c.tx.destroy(field);
    return { type: c.deployment.type('metadata::Metadata'), value: field.value.value };
  }],
  burn: ['Blob', (c, { id }) => dropAttributes(c, id)],
};

function share(c, { value }, funds) {
  c.tx.create(c.deployment.type('shared_blob::SharedBlob'), L.SharedBlob, { blob: value, funds }, { shared: c.tx.version() });
}

export const shared_blob = {
  new: ['Blob', (c, owned) => share(c, owned, 0n)],
  new_funded: ['Blob, WAL', (c, owned, coin) => share(c, owned, valueOf(coin))],
  fund: ['&mut SharedBlob, WAL', (_, { value: shared }, coin) => {
    shared.funds = BigInt(shared.funds) + valueOf(coin);
  }],
  extend: ['&mut SharedBlob, &mut System, u32', (c, { value: shared }, _, epochs) => {
    const [, extend] = system.extend_blob;
    const coin = { value: { value: shared.funds } };
    extend(c, _, { value: shared.blob }, epochs, coin);
    shared.funds = valueOf(coin);
  }],
};

export const wal_exchange = {
  exchange_all_for_wal: ['&mut Exchange, SUI', (c, { value: exchange }, coin) => {
    const frost = (valueOf(coin) * BigInt(exchange.rate.wal)) / BigInt(exchange.rate.sui);
    ensure(frost <= BigInt(exchange.wal), 'wal_exchange', 0);
    Object.assign(exchange, { wal: BigInt(exchange.wal) - frost, sui: BigInt(exchange.sui) + valueOf(coin) });
    return c.tx.mint(c.deployment.wal, frost);
  }],
};
