// Prints chain/sui/testdata/official.json: bytes made by the official packages,
// which the tests that run without Node compare with.
import { bcs } from '@mysten/sui/bcs';
import { Ed25519Keypair } from '@mysten/sui/keypairs/ed25519';
import { Secp256k1Keypair } from '@mysten/sui/keypairs/secp256k1';
import { Secp256r1Keypair } from '@mysten/sui/keypairs/secp256r1';
import { Inputs, Transaction } from '@mysten/sui/transactions';
import { deriveDynamicFieldID, toBase58, toBase64 } from '@mysten/sui/utils';
import * as L from './layouts.mjs';

const filled = (n, length = 32) => new Uint8Array(length).fill(n);
// id(n) and u256(n) are the byte n and 31 zeros.
const id = (n) => `0x${n.toString(16).padStart(2, '0')}${'0'.repeat(62)}`;
const u256 = (n) => n;
const ref = (n) => ({ objectId: id(n), version: 100 + n, digest: toBase58(filled(n)) });
const map = (...entries) => ({ contents: entries.map(([key, value]) => ({ key, value })) });
const encode = (layout, value) => layout.serialize(value).toBase64();
const keys = [Ed25519Keypair, Secp256k1Keypair, Secp256r1Keypair].map((scheme) => scheme.fromSecretKey(filled(1)));

async function transaction(expiration, payment) {
  const tx = new Transaction();
  const wal = `${id(9)}::wal::WAL`;
  const coin = tx.objectRef(ref(1));
  const second = tx.objectRef(ref(2));
  const funds = tx.object(Inputs.FundsWithdrawal({ reservation: { $kind: 'MaxAmountU64', MaxAmountU64: '5' }, typeArg: { $kind: 'Balance', Balance: wal }, withdrawFrom: { $kind: 'Sender', Sender: true } }));
  tx.mergeCoins(coin, [second, tx.moveCall({ target: '0x2::coin::redeem_funds', typeArguments: [wal], arguments: [funds] })]);
  const [part] = tx.splitCoins(coin, [tx.pure.u64(300)]);
  const result = tx.moveCall({
    target: `${id(8)}::system::everything`,
    arguments: [
      tx.sharedObjectRef({ objectId: id(3), initialSharedVersion: 4, mutable: true }), tx.sharedObjectRef({ objectId: '0x6', initialSharedVersion: 1, mutable: false }),
      part, tx.pure.bool(true), tx.pure.u8(1), tx.pure.u16(2), tx.pure.u32(3), tx.pure.u256(u256(4)), tx.pure.vector('u8', filled(5, 200)), tx.pure.string('näme'),
    ],
  });
  tx.transferObjects([result], tx.pure.address(id(7)));
  tx.setSender(keys[0].toSuiAddress());
  tx.setGasPrice(750);
  tx.setGasBudget(10_000_000);
  tx.setGasPayment(payment);
  tx.setExpiration(expiration);
  const bytes = await tx.build();
  return { bytes: toBase64(bytes), digest: await tx.getDigest(), signature: (await keys[0].signTransaction(bytes)).signature };
}

const storage = { id: id(2), start_epoch: 3, end_epoch: 9, storage_size: 66_034_000 };
const seats = (a, b) => [map([id(1), a], [id(2), b])];
const staking = {
  n_shards: 4, epoch_duration: 86_400_000, first_epoch_start: 1000, pools: { id: id(5), size: 2 }, epoch: 7, active_set: { id: id(6) },
  next_committee: null, committee: seats([3, 0], [1, 2]), previous_committee: seats([3], [1, 2, 0]), next_epoch_params: null,
  epoch_state: { EpochChangeSync: 2 }, next_epoch_public_keys: { id: id(7) },
};
const table = { id: id(9), size: 0 };
const eventValues = {
  epoch: 7, blob_id: u256(1), object_id: id(2), storage_pool_id: id(3), package_id: id(4), size: 500, unencoded_size: 600, encoding_type: 1,
  start_epoch: 8, end_epoch: 9, new_end_epoch: 10, deletable: true, is_extension: false, was_certified: false, shards: [300, 2], version: 4,
  protocol_version: 2, storage_price: 11, write_price: 12, reserved_encoded_capacity_bytes: 13,
};

console.log(JSON.stringify({
  wallets: keys.map((key) => ({ secret: key.getSecretKey(), address: key.toSuiAddress() })),
  transactions: {
    until: await transaction({ Epoch: 8 }, [ref(10), ref(11)]),
    during: await transaction({ ValidDuring: { minEpoch: '7', maxEpoch: '8', minTimestamp: null, maxTimestamp: null, chain: toBase58(filled(12)), nonce: 99 } }, []),
  },
  fields: {
    inner: deriveDynamicFieldID(id(1), 'u64', bcs.u64().serialize(3).toBytes()),
    extended: deriveDynamicFieldID(id(1), `${id(2)}::extended_field::Key`, L.Key.serialize([false]).toBytes()),
  },
  objects: {
    root: encode(L.System, { id: id(1), version: 3, package_id: id(2), new_package_id: id(3) }),
    system: encode(L.SystemField, {
      id: id(9), name: 3, value: {
        committee: { members: [{ public_key: { bytes: filled(97, 96) }, weight: 4, node_id: id(1) }], n_shards: 4, epoch: 7, total_aggregated_key: { bytes: filled(2, 48) } },
        total_capacity_size: 1000, used_capacity_size: 200, storage_price_per_unit_size: 30, write_price_per_unit_size: 4,
        future_accounting: { current_index: 0, length: 1, ring_buffer: [{ epoch: 7, used_capacity: 200, rewards_to_distribute: { value: 5 } }] },
        event_blob_certification_state: { latest_certified_blob: null, aggregate_weight_per_blob: map() }, deny_list_sizes: { id: id(8) },
      },
    }),
    syncing: encode(L.StakingField, { id: id(9), name: 3, value: staking }),
    selected: encode(L.StakingField, {
      id: id(9), name: 3, value: {
        ...staking, next_committee: seats([3, 0, 2], [1]), epoch_state: { NextParamsSelected: 5000 },
        next_epoch_params: { total_capacity_size: 1, storage_price_per_unit_size: 2, write_price_per_unit_size: 3 },
      },
    }),
    activeSet: encode(L.ActiveSetField, { id: id(9), name: [false], value: { max_size: 111, threshold_stake: 0, nodes: [{ node_id: id(2), staked_amount: 40 }], total_stake: 40 } }),
    nextKeys: encode(L.NextKeysField, { id: id(9), name: [false], value: map([id(1), { bytes: filled(98, 96) }]) }),
    pool: encode(L.StakingPool, {
      id: id(1), state: { Withdrawing: 8 }, voting_params: { storage_price: 1, write_price: 2, node_capacity: 3 },
      node_info: {
        name: 'näme', node_id: id(1), network_address: '/dnsaddr/node.example', public_key: { bytes: filled(97, 96) },
        next_epoch_public_key: { bytes: filled(98, 96) }, network_public_key: filled(99, 33), metadata: { id: id(2) },
      },
      activation_epoch: 1, latest_epoch: 7, wal_balance: 40, num_shares: 40, pending_shares_withdraw: [map()], pre_active_withdrawals: [map()],
      pending_commission_rate: [map()], commission_rate: 600, exchange_rates: table, pending_stake: [map([8, 5])], rewards_pool: { value: 0 },
      commission: { value: 0 }, commission_receiver: { ObjectID: id(3) }, governance_authorized: { Address: id(4) }, extra_fields: table,
    }),
    cap: encode(L.StorageNodeCap, { id: id(1), node_id: id(2), last_epoch_sync_done: 7, last_event_blob_attestation: null, deny_list_root: 0, deny_list_sequence: 0, deny_list_size: 0 }),
    storage: encode(L.Storage, storage),
    blob: encode(L.Blob, { id: id(1), registered_epoch: 4, blob_id: u256(6), size: 17, encoding_type: 1, certified_epoch: 5, storage, deletable: true }),
    coin: encode(L.Coin, { id: id(1), value: 2n ** 63n }),
    clock: encode(L.Clock, { id: '0x6', timestamp_ms: 1_700_000_000_000 }),
  },
  events: Object.fromEntries(Object.entries(L.events).map(([name, { layout }]) => [name, encode(layout, eventValues)])),
}, null, 1));
