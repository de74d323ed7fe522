// BCS layouts. Objects come from @mysten/walrus. It has none for events, the
// active set, node metadata, shared blobs, the exchange or the framework's coin
// and clock, so those are written out here.
import { readFileSync } from 'node:fs';
import { bcs } from '@mysten/sui/bcs';

const base = new URL('./contracts/walrus/', import.meta.resolve('@mysten/walrus'));

// The package defines some layouts without exporting them. This loads its file
// with one export added.
async function official(file, name) {
  const url = new URL(`${file}.mjs`, base);
  const exported = (await import(url))[name];
  if (exported) return exported;
  const source = readFileSync(url, 'utf8').replace(/from "([^"]+)"/g,
    (_, path) => `from "${path.startsWith('.') ? new URL(path, url) : import.meta.resolve(path)}"`);
  return (await import(`data:text/javascript,${encodeURIComponent(`${source}\nexport default ${name};`)}`)).default;
}

export const System = await official('system', 'System');
export const Staking = await official('staking', 'Staking');
export const StakingPool = await official('staking_pool', 'StakingPool');
export const StorageNodeCap = await official('storage_node', 'StorageNodeCap');
export const Blob = await official('blob', 'Blob');
export const BlobIdDerivation = await official('blob', 'BlobIdDerivation');
export const Storage = await official('storage_resource', 'Storage');
export const Key = await official('extended_field', 'Key');
const Element = await official('deps/sui/group_ops', 'Element');
const VecMap = await official('deps/sui/vec_map', 'VecMap');
export const { encodedBlobLength } = await import(new URL('../../utils/index.mjs', base));

const [id, bool, u8, u16, u32, u64, u256] = [bcs.Address, bcs.bool(), bcs.u8(), bcs.u16(), bcs.u32(), bcs.u64(), bcs.u256()];
const field = (name, value) => bcs.struct('Field', { id, name, value });

export const SystemField = field(u64, await official('system_state_inner', 'SystemStateInnerV1'));
export const StakingField = field(u64, await official('staking_inner', 'StakingInnerV1'));
export const NextKeysField = field(Key, VecMap(id, Element));
export const ActiveSetField = field(Key, bcs.struct('ActiveSet', {
  max_size: u16, threshold_stake: u64, nodes: bcs.vector(bcs.struct('Entry', { node_id: id, staked_amount: u64 })), total_stake: u64,
}));
const Pairs = VecMap(bcs.string(), bcs.string());
export const NodeMetadataField = field(Key, bcs.struct('NodeMetadata', { image_url: bcs.string(), project_url: bcs.string(), description: bcs.string(), extra_fields: Pairs }));
export const AttributesField = field(bcs.string(), await official('metadata', 'Metadata'));
export const SharedBlob = bcs.struct('SharedBlob', { id, blob: Blob, funds: u64 });
export const Exchange = bcs.struct('Exchange', { id, wal: u64, sui: u64, rate: bcs.struct('Rate', { wal: u64, sui: u64 }), admin: id });
export const Coin = bcs.struct('Coin', { id, value: u64 });
export const Clock = bcs.struct('Clock', { id, timestamp_ms: u64 });
// Opaque stands for objects whose contents nobody reads.
export const Opaque = bcs.struct('Opaque', { id });

const event = (since, fields) => ({ since, layout: bcs.struct('Event', { epoch: u32, ...fields }) });

// Events, with the version of the contracts that introduced each.
export const events = {
  BlobRegistered: event(1, { blob_id: u256, size: u64, encoding_type: u8, end_epoch: u32, deletable: bool, object_id: id }),
  BlobCertified: event(1, { blob_id: u256, end_epoch: u32, deletable: bool, object_id: id, is_extension: bool }),
  BlobDeleted: event(1, { blob_id: u256, end_epoch: u32, object_id: id, was_certified: bool }),
  InvalidBlobID: event(1, { blob_id: u256 }),
  EpochParametersSelected: event(1, {}),
  EpochChangeStart: event(1, {}),
  EpochChangeDone: event(1, {}),
  ShardsReceived: event(1, { shards: bcs.vector(u16) }),
  ContractUpgraded: event(1, { package_id: id, version: u64 }),
  DenyListBlobDeleted: event(1, { blob_id: u256 }),
  ProtocolVersionUpdated: event(2, { start_epoch: u32, protocol_version: u64 }),
  PricesUpdated: event(3, { storage_price: u64, write_price: u64 }),
  StoragePoolCreated: event(3, { storage_pool_id: id, reserved_encoded_capacity_bytes: u64, start_epoch: u32, end_epoch: u32 }),
  StoragePoolExtended: event(3, { storage_pool_id: id, new_end_epoch: u32 }),
  PooledBlobRegistered: event(3, { blob_id: u256, unencoded_size: u64, encoding_type: u8, deletable: bool, object_id: id, storage_pool_id: id }),
  PooledBlobCertified: event(3, { blob_id: u256, deletable: bool, object_id: id, storage_pool_id: id }),
  PooledBlobDeleted: event(3, { blob_id: u256, object_id: id, was_certified: bool, storage_pool_id: id }),
};
