// The module staking, without rewards, withdrawals or a full active set.
import { bcs } from '@mysten/sui/bcs';
import { fromHex } from '@mysten/sui/utils';
import { bls12_381 } from '@noble/curves/bls12-381.js';
import { reassign, shardCounts } from './apportion.mjs';
import { accounting, emptyMap } from './deployment.mjs';
import * as L from './layouts.mjs';
import { ensure } from './ledger.mjs';
import { isQuorum, verify } from './system.mjs';

const G1 = bls12_381.G1.Point;
const point = (bytes) => G1.fromBytes(Uint8Array.from(bytes));
const seatsOf = (committee) => committee[0].contents;
const maxU64 = 2n ** 64n - 1n;

// addPool makes a storage node. It is exported for tests that need one with odd fields.
export function addPool(c, { name, address, metadata, key, networkKey, commission, voting_params }) {
  const { tx, staking } = c;
  const id = tx.freshID();
  const table = () => ({ id: tx.freshID(), size: 0 });
  staking.pools.size = Number(staking.pools.size) + 1;
  tx.create(c.deployment.type('staking_pool::StakingPool'), L.StakingPool, {
    id, state: { Active: true }, voting_params,
    node_info: {
      name, node_id: id, network_address: address, public_key: { bytes: point(key).toBytes(false) },
      next_epoch_public_key: null, network_public_key: networkKey,
      metadata: c.deployment.extend(tx, c.deployment.type('node_metadata::NodeMetadata'), L.NodeMetadataField, metadata),
    },
    activation_epoch: staking.epoch + 1, latest_epoch: staking.epoch, wal_balance: 0, num_shares: 0,
    pending_shares_withdraw: [emptyMap()], pre_active_withdrawals: [emptyMap()], pending_commission_rate: [emptyMap()],
    commission_rate: commission, exchange_rates: table(), pending_stake: [emptyMap()], rewards_pool: { value: 0 }, commission: { value: 0 },
    commission_receiver: { Address: tx.sender }, governance_authorized: { Address: tx.sender }, extra_fields: table(),
  }, { object: staking.pools.id });
  return id;
}

// setStake sets the stake that counts for the next committee.
export function setStake(c, node_id, staked_amount) {
  const set = c.activeSet;
  const at = set.nodes.findIndex((entry) => entry.node_id === node_id);
  c.pool(node_id).wal_balance = staked_amount;
  if (staked_amount > 0n) {
    set.nodes[at < 0 ? set.nodes.length : at] = { node_id, staked_amount };
  } else if (at >= 0) {
    set.nodes[at] = set.nodes.at(-1);
    set.nodes.pop();
  }
  set.total_stake = set.nodes.reduce((sum, entry) => sum + BigInt(entry.staked_amount), 0n);
}

// agreed returns the first vote, in that order, at which the seats so far are a quorum.
function agreed(c, seats, vote, ascending) {
  const votes = seats.map(({ key, value }) => [vote(c.pool(key).voting_params, BigInt(value.length)), value.length]);
  let weight = 0;
  return votes.sort(([a], [b]) => (a < b === ascending ? -1 : 1)).find(([, shards]) => isQuorum((weight += shards), c.staking.n_shards))[0];
}

export function updatePrices(c) {
  const price = (name) => agreed(c, seatsOf(c.staking.committee), (votes) => BigInt(votes[name]), true);
  const [storage_price, write_price] = [price('storage_price'), price('write_price')];
  Object.assign(c.system, { storage_price_per_unit_size: storage_price, write_price_per_unit_size: write_price });
  c.emit('PricesUpdated', { epoch: c.staking.epoch, storage_price, write_price });
}

// dueAt returns when the next timed call is allowed, or nothing during a change.
export function dueAt({ epoch, epoch_state: state, epoch_duration: duration, first_epoch_start: first }) {
  if (epoch === 0) return Number(first);
  if (state.EpochChangeDone) return Number(state.EpochChangeDone) + Math.floor(duration / 2);
  if (state.NextParamsSelected) return Number(state.NextParamsSelected) + Number(duration);
  return undefined;
}

export function endVoting(c, now) {
  const { staking, activeSet } = c;
  const changed = staking.epoch_state.EpochChangeDone;
  ensure(changed && now >= dueAt(staking), 'staking_inner', 0);
  ensure(activeSet.nodes.length > 0, 'staking_inner', 3);
  const counts = shardCounts(activeSet.nodes.map((entry) => BigInt(entry.staked_amount)), staking.n_shards);
  const seats = reassign(seatsOf(staking.committee), new Map(activeSet.nodes.map((entry, i) => [entry.node_id, counts[i]])));
  const capacity = agreed(c, seats, (votes, shards) => (BigInt(votes.node_capacity) * BigInt(staking.n_shards)) / shards, false);
  c.nextKeys.contents = seats.map(({ key }) => ({ key, value: c.pool(key).node_info.public_key }));
  staking.next_committee = [{ contents: seats }];
  staking.next_epoch_params = { total_capacity_size: capacity < maxU64 ? capacity : maxU64, storage_price_per_unit_size: maxU64, write_price_per_unit_size: maxU64 };
  staking.epoch_state = { NextParamsSelected: changed };
  c.emit('EpochParametersSelected', { epoch: staking.epoch + 1 });
}

export function changeEpoch(c, now) {
  const { staking, system } = c;
  ensure(staking.next_committee, 'staking_inner', 6);
  ensure(now >= dueAt(staking), 'staking_inner', 0);
  const epoch = staking.epoch + 1;
  const members = seatsOf(staking.next_committee).map(({ key, value }, i) => ({ node_id: key, weight: value.length, public_key: c.nextKeys.contents[i].value }));
  const sum = members.reduce((total, m) => total.add(point(m.public_key.bytes)), G1.ZERO);
  system.committee = { members, n_shards: staking.n_shards, epoch, total_aggregated_key: { bytes: sum.toBytes(true) } };
  const ring = system.future_accounting;
  ring.ring_buffer[ring.current_index] = accounting(staking.epoch + ring.length);
  ring.current_index = (ring.current_index + 1) % ring.length;
  system.used_capacity_size = ring.ring_buffer[ring.current_index].used_capacity;
  system.total_capacity_size = staking.next_epoch_params.total_capacity_size;
  Object.assign(staking, { epoch, previous_committee: staking.committee, committee: staking.next_committee, next_committee: null, epoch_state: { EpochChangeSync: 0 } });
  c.emit('EpochChangeStart', { epoch });
  updatePrices(c);
}

const timeOf = (clock) => Number(clock.value.timestamp_ms);

export const node_metadata = {
  new: ['string, string, string', (c, image_url, project_url, description) => (
    { type: c.deployment.type('node_metadata::NodeMetadata'), value: { image_url, project_url, description, extra_fields: emptyMap() } })],

  set_extra_fields: ['&mut NodeMetadata, VecMap', (_, metadata, fields) => {
    metadata.value.extra_fields = fields.value;
  }],
};

export const staking = {
  register_candidate: ['&mut Staking, string, string, NodeMetadata, bytes, bytes, bytes, u16, u64, u64, u64',
    (c, _, name, address, { value: metadata }, key, networkKey, proof, commission, storage_price, write_price, node_capacity) => {
      const message = [0, 0, 3, ...bcs.u32().serialize(c.staking.epoch).toBytes(), ...fromHex(c.tx.sender), ...key];
      ensure(key.length === 48 && verify([key], message, proof), 'staking_pool', 4);
      ensure(Buffer.byteLength(name) <= 100, 'staking_pool', 17);
      ensure(Buffer.byteLength(address) <= 259, 'staking_pool', 16);
      ensure(commission <= 10000, 'staking_pool', 14);
      ensure(networkKey.length === 33, 'storage_node', 0);
      const node_id = addPool(c, { name, address, metadata, key, networkKey, commission, voting_params: { storage_price, write_price, node_capacity } });
      return c.tx.create(c.deployment.type('storage_node::StorageNodeCap'), L.StorageNodeCap, {
        node_id, last_epoch_sync_done: 0, last_event_blob_attestation: null, deny_list_root: 0, deny_list_sequence: 0, deny_list_size: 0,
      });
    }],

  stake_with_pool: ['&mut Staking, WAL, address', (c, _, coin, node) => {
    ensure(c.staking && c.tx.load(node), 'dynamic_field', 1);
    ensure(BigInt(coin.value.value) >= 1_000_000_000n, 'staked_wal', 7);
    setStake(c, node, BigInt(c.pool(node).wal_balance) + BigInt(coin.value.value));
    return c.tx.create(c.deployment.type('staked_wal::StakedWal'), L.Opaque, {});
  }],

  set_network_address: ['&mut Staking, &StorageNodeCap, string', (c, _, cap, address) => {
    ensure(c.staking && Buffer.byteLength(address) <= 259, 'staking_pool', 16);
    c.pool(cap.value.node_id).node_info.network_address = address;
  }],

  set_node_metadata: ['&mut Staking, &StorageNodeCap, NodeMetadata', (c, _, cap, metadata) => {
    Object.assign(c.staking && c.metadataOf(cap.value.node_id), metadata.value);
  }],

  voting_end: ['&mut Staking, &Clock', (c, _, clock) => endVoting(c, timeOf(clock))],

  initiate_epoch_change_v2: ['&mut Staking, &mut System, &mut ProtectedTreasury, &Clock', (c, _staking, _system, _treasury, clock) => changeEpoch(c, timeOf(clock))],

  epoch_sync_done: ['&mut Staking, &mut StorageNodeCap, u32, &Clock', (c, _, { value: cap }, epoch, clock) => {
    const { staking: s } = c;
    const shards = seatsOf(s.committee).find((seat) => seat.key === cap.node_id)?.value;
    ensure(epoch === s.epoch, 'staking_inner', 1);
    ensure(cap.last_epoch_sync_done < epoch, 'staking_inner', 2);
    ensure(shards, 'staking_inner', 4);
    cap.last_epoch_sync_done = epoch;
    if (s.epoch_state.$kind === 'EpochChangeSync') {
      const weight = s.epoch_state.EpochChangeSync + shards.length;
      const done = isQuorum(weight, s.n_shards);
      s.epoch_state = done ? { EpochChangeDone: timeOf(clock) } : { EpochChangeSync: weight };
      if (done) c.emit('EpochChangeDone', { epoch });
    }
    c.emit('ShardsReceived', { epoch, shards });
  }],
};
