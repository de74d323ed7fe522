// A deployment of the Walrus contracts: its packages, and its shared objects.
import { bcs } from '@mysten/sui/bcs';
import { deriveDynamicFieldID, normalizeStructTag } from '@mysten/sui/utils';
import * as L from './layouts.mjs';
import { coinType, ensure, idOf } from './ledger.mjs';

const innerID = (parent, version) => deriveDynamicFieldID(parent, 'u64', bcs.u64().serialize(version).toBytes());
export const fieldType = (name, value) => normalizeStructTag(`0x2::dynamic_field::Field<${name},${value}>`);
export const emptyMap = () => ({ contents: [] });
export const accounting = (epoch) => ({ epoch, used_capacity: 0, rewards_to_distribute: { value: 0 } });

export class Deployment {
  // packages are the IDs of version 1, 2 and so on.
  packages = [];

  constructor(ledger, options) {
    const id = (name) => idOf(`${name} ${ledger.seed}`);
    Object.assign(this, { ledger, id, system: id('system'), staking: id('staking'), treasury: id('treasury'), exchange: id('exchange'), wal: `${id('wal')}::wal::WAL` });
    this.walCoin = coinType(this.wal);
    ledger.decree((tx) => {
      while (this.packages.length < options.version) this.#publish(tx);
      this.#initialize(tx, options);
    });
    ledger.seal();
  }

  // type gives the full name of a type of the first version.
  type(name) {
    return `${this.packages[0]}::${name}`;
  }

  #publish(tx) {
    this.packages.push(this.id(`package ${this.packages.length + 1}`));
    tx.create('package', L.Opaque, { id: this.packages.at(-1) }, { immutable: true });
  }

  #extendedID(id) {
    return deriveDynamicFieldID(id, this.type('extended_field::Key'), L.Key.serialize([false]).toBytes());
  }

  // extend makes an ExtendedField.
  extend(tx, type, layout, value) {
    const id = tx.freshID();
    tx.create(fieldType(this.type('extended_field::Key'), type), layout, { id: this.#extendedID(id), name: [false], value }, { object: id });
    return { id };
  }

  #initialize(tx, { shards, epochDuration, firstEpochIn, maxEpochsAhead }) {
    const version = this.packages.length;
    const shared = { shared: 2 };
    const root = (id, name, layout, field, inner, value) => {
      tx.create(this.type(name), layout, { id, version, package_id: this.packages.at(-1), new_package_id: null }, shared);
      tx.create(fieldType('u64', this.type(inner)), field, { id: innerID(id, version), name: version, value }, { object: id });
    };
    const extended = (...field) => this.extend(tx, ...field);
    root(this.system, 'system::System', L.System, L.SystemField, 'system_state_inner::SystemStateInnerV1', {
      committee: { members: [], n_shards: 0, epoch: 0, total_aggregated_key: { bytes: [0xc0, ...Array(47).fill(0)] } },
      total_capacity_size: 0, used_capacity_size: 0, storage_price_per_unit_size: 0, write_price_per_unit_size: 0,
      future_accounting: { current_index: 0, length: maxEpochsAhead, ring_buffer: Array.from({ length: maxEpochsAhead }, (_, i) => accounting(i)) },
      event_blob_certification_state: { latest_certified_blob: null, aggregate_weight_per_blob: emptyMap() },
      deny_list_sizes: { id: tx.freshID() },
    });
    root(this.staking, 'staking::Staking', L.Staking, L.StakingField, 'staking_inner::StakingInnerV1', {
      n_shards: shards, epoch_duration: epochDuration, first_epoch_start: this.ledger.now() + firstEpochIn,
      pools: { id: tx.freshID(), size: 0 }, epoch: 0,
      active_set: extended(this.type('active_set::ActiveSet'), L.ActiveSetField, { max_size: 111, threshold_stake: 0, nodes: [], total_stake: 0 }),
      next_committee: null, committee: [emptyMap()], previous_committee: [emptyMap()], next_epoch_params: null,
      epoch_state: { EpochChangeDone: this.ledger.now() },
      next_epoch_public_keys: extended('0x2::vec_map::VecMap<0x2::object::ID,vector<u8>>', L.NextKeysField, emptyMap()),
    });
    tx.create(`${this.id('wal')}::wal::ProtectedTreasury`, L.Opaque, { id: this.treasury }, shared);
    tx.create(`${this.id('wal_exchange')}::wal_exchange::Exchange`, L.Exchange,
      { id: this.exchange, wal: 1_000_000_000_000n, sui: 0, rate: { wal: 2, sui: 1 }, admin: tx.freshID() }, shared);
  }

  // upgrade publishes the next version, and moves both inner objects to its key.
  upgrade(tx) {
    const { epoch } = this.on(tx).staking;
    this.#publish(tx);
    const [version, package_id] = [this.packages.length, this.packages.at(-1)];
    for (const id of [this.system, this.staking]) {
      const old = tx.load(innerID(id, version - 1));
      tx.create(old.type, old.layout, { ...old.value, id: innerID(id, version), name: version }, old.owner);
      tx.destroy(old);
      Object.assign(tx.load(id).value, { version, package_id });
    }
    this.on(tx).emit('ContractUpgraded', { epoch, package_id, version });
  }

  // on returns the contracts' state within a transaction that calls one of their versions.
  on(tx, called = this.packages.at(-1)) {
    const deployment = this;
    const inner = (id, module) => {
      const root = tx.load(id).value;
      ensure(root.package_id === called, module, 1);
      return tx.load(innerID(id, root.version)).value.value;
    };
    const extended = ({ id }) => tx.load(this.#extendedID(id)).value.value;
    return {
      tx,
      deployment,
      get system() { return inner(deployment.system, 'system'); },
      get staking() { return inner(deployment.staking, 'staking'); },
      get activeSet() { return extended(this.staking.active_set); },
      get nextKeys() { return extended(this.staking.next_epoch_public_keys); },
      pool: (id) => tx.load(id).value,
      metadataOf: (id) => extended(tx.load(id).value.node_info.metadata),
      // emit says nothing of an event that this version does not have, unless it is an impostor's.
      emit(name, fields, impostor) {
        const { since, layout } = L.events[name];
        const origin = impostor ?? deployment.packages[since - 1];
        if (origin) tx.events.push({ package: called, type: `${origin}::events::${name}`, bytes: layout.serialize(fields).toBytes() });
      },
    };
  }
}
