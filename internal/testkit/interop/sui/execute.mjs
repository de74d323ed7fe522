// Runs programmable transactions, with the checks of Sui that a client can trip:
// versions, ownership, mutability, argument types, unused values and gas.
import { status } from '@grpc/grpc-js';
import { bcs } from '@mysten/sui/bcs';
import { TransactionDataBuilder } from '@mysten/sui/transactions';
import { fromBase58, fromBase64, normalizeStructTag, normalizeSuiAddress } from '@mysten/sui/utils';
import { blob, metadata, shared_blob, wal_exchange } from './blobs.mjs';
import { Coin } from './layouts.mjs';
import { CLOCK, Changes, Failure, Rejection, SUI, coinType, ensure } from './ledger.mjs';
import { node_metadata, staking } from './staking.mjs';
import { system } from './system.mjs';

const { createCoinReservationRef, isCoinReservationDigest } = await import(new URL('../utils/coin-reservation.mjs', import.meta.resolve('@mysten/sui/bcs')));

const modules = { system, staking, node_metadata, blob, metadata, shared_blob };
const pures = { bool: bcs.bool(), u8: bcs.u8(), u16: bcs.u16(), u32: bcs.u32(), u64: bcs.u64(), u256: bcs.u256(), address: bcs.Address, string: bcs.string(), strings: bcs.vector(bcs.string()), bytes: bcs.byteVector() };
const storageFee = 1_000_000n;

export function accept(condition, message) {
  if (!condition) throw new Rejection(status.INVALID_ARGUMENT, message);
}

function wellTyped(condition, message) {
  if (!condition) throw new Failure('COMMAND_ARGUMENT_ERROR', message);
}

// reservationOf reads a gas "coin" that stands for part of the address balance. For a real coin it gives nothing.
function reservationOf({ digest }) {
  if (!isCoinReservationDigest(digest)) return undefined;
  const bytes = Buffer.from(fromBase58(digest));
  return { amount: bytes.readBigUInt64LE(0), epoch: bytes.readUInt32LE(8) };
}

// parse decodes TransactionData with the official code, and wants it canonical.
export function parse(bytes) {
  let data;
  try {
    data = bcs.TransactionData.parse(bytes);
  } catch (error) {
    accept(false, `invalid transaction: ${error.message}`);
  }
  accept(Buffer.compare(bcs.TransactionData.serialize(data, { maxSize: 1 << 17 }).toBytes(), bytes) === 0, 'the transaction is not canonical');
  const { kind, sender, gasData, expiration } = data.V1;
  const { inputs, commands } = kind.ProgrammableTransaction;
  const owned = [...inputs.flatMap((input) => input.Object?.ImmOrOwnedObject ?? []), ...gasData.payment.filter((ref) => !reservationOf(ref))];
  return { bytes, inputs, commands, sender, gasData, expiration, owned, digest: TransactionDataBuilder.getDigestFromBytes(bytes) };
}

// check refuses what validators would not sign.
export function check(ledger, { inputs, sender, gasData, expiration, owned }, at) {
  const shared = inputs.flatMap((input) => input.Object?.SharedObject ?? []);
  accept(new Set([...owned, ...shared].map((ref) => ref.objectId)).size === owned.length + shared.length, 'an object is listed twice');
  for (const { objectId, version, digest } of owned) {
    const object = ledger.object(objectId, at);
    accept(object?.version === Number(version) && object.digest === digest, `object ${objectId} version ${version} is not available for consumption`);
    accept(object.owner.address === sender, `object ${objectId} is not the sender's`);
    accept(!object.owner.start, `object ${objectId} is owned through consensus, and is no owned input`);
  }
  for (const ref of gasData.payment.filter(reservationOf)) {
    const { amount, epoch } = reservationOf(ref);
    accept(ref.objectId === createCoinReservationRef(amount, sender, ledger.genesis, epoch).objectId, "the reservation is not of the sender's SUI");
    accept(amount > 0n && [epoch, epoch + 1].includes(ledger.suiEpoch), 'the reservation is empty or of another epoch');
  }
  for (const { objectId, initialSharedVersion, mutable } of shared) {
    accept(ledger.object(objectId, at)?.owner.shared === Number(initialSharedVersion), `object ${objectId} is not shared since version ${initialSharedVersion}`);
    accept(objectId !== CLOCK || !mutable, 'the clock is immutable');
  }
  const during = expiration.ValidDuring;
  accept(gasData.owner === sender && BigInt(gasData.price) >= ledger.gasPrice, 'the gas price is under the reference price');
  accept(BigInt(gasData.budget) >= 1000n * BigInt(gasData.price) && BigInt(gasData.budget) <= 50_000_000_000n, 'the gas budget is out of range');
  accept(Number(expiration.Epoch ?? during?.maxEpoch ?? Infinity) >= ledger.suiEpoch, 'the transaction has expired');
  accept(gasData.payment.length > 0 || (during?.chain === ledger.genesis && Number(during.minEpoch) <= ledger.suiEpoch), 'gas from an address balance needs ValidDuring');
}

// begin loads the inputs, merges the gas coins into the first, and sets the budget aside.
function begin(ledger, data, at) {
  const tx = new Changes(ledger, data.digest, data.sender, at);
  for (const { objectId } of data.owned) tx.load(objectId).mutable = true;
  const inputs = data.inputs.map(({ Pure, Object: object, FundsWithdrawal }) => {
    if (Pure) return { pure: fromBase64(Pure.bytes) };
    if (FundsWithdrawal) return { withdrawal: FundsWithdrawal };
    return object.SharedObject ? Object.assign(tx.load(object.SharedObject.objectId), { mutable: object.SharedObject.mutable }) : tx.load(object.ImmOrOwnedObject.objectId);
  });
  const [gas, ...others] = data.gasData.payment.map((ref) => {
    const reservation = reservationOf(ref);
    return reservation ? { type: coinType(SUI), layout: Coin, value: { value: withdraw(tx, SUI, reservation.amount) } } : tx.load(ref.objectId);
  });
  accept([gas, ...others].every((coin) => !coin || coin.type === coinType(SUI)), 'gas must be SUI');
  const budget = BigInt(data.gasData.budget);
  if (gas) {
    merge(tx, gas, others);
    accept(BigInt(gas.value.value) >= budget, 'the gas does not cover the budget');
    gas.value.value = BigInt(gas.value.value) - budget;
  } else {
    withdraw(tx, SUI, budget);
  }
  return { tx, inputs, gas };
}

function withdraw(tx, token, amount) {
  accept(tx.balance(tx.sender, token) >= amount, 'the address balance is too small');
  tx.credit(tx.sender, token, -amount);
  return amount;
}

function merge(tx, target, coins) {
  for (const coin of coins) {
    wellTyped(coin.type === target.type && coin !== target, 'MergeCoins: not the same kind of coin');
    target.value.value = BigInt(target.value.value) + BigInt(coin.value.value);
    tx.destroy(coin);
  }
}

function pure(arg, type) {
  wellTyped(arg.pure, `expected a pure ${type}`);
  const value = pures[type].parse(arg.pure);
  wellTyped(Buffer.compare(pures[type].serialize(value).toBytes(), arg.pure) === 0, `expected exactly one ${type}`);
  return value;
}

function bind(deployment, tx, arg, parameter) {
  if (pures[parameter]) return pure(arg, parameter);
  const [, reference, name] = parameter.match(/^(&mut |&|)(\w+)$/);
  const coin = { WAL: deployment.walCoin, SUI: coinType(SUI) }[name];
  wellTyped(coin ? arg.type === coin : arg.type?.endsWith(`::${name}`), `expected ${parameter}, got ${arg.type}`);
  wellTyped(reference === '&' || !arg.before || arg.mutable, `${parameter} is not a mutable input`);
  if (!reference) tx.destroy(arg);
  return arg;
}

function callCoin(tx, { function: name, typeArguments }, args) {
  const token = normalizeStructTag(typeArguments[0]);
  if (name === 'zero') return tx.mint(token, 0n);
  if (name === 'destroy_zero') {
    wellTyped(args[0].type === coinType(token), 'destroy_zero: another kind of coin');
    ensure(BigInt(args[0].value.value) === 0n, 'balance', 0);
    return tx.destroy(args[0]);
  }
  if (name === 'send_funds') {
    wellTyped(args[0].type === coinType(token), 'send_funds: another kind of coin');
    tx.credit(pure(args[1], 'address'), token, BigInt(args[0].value.value));
    return tx.destroy(args[0]);
  }
  const { reservation, typeArg, withdrawFrom } = args[0].withdrawal;
  wellTyped(name === 'redeem_funds' && normalizeStructTag(typeArg.Balance) === token && withdrawFrom.Sender, `coin::${name}: bad call`);
  return tx.mint(token, withdraw(tx, token, BigInt(reservation.MaxAmountU64)));
}

// callVecMap knows only maps of strings.
function callVecMap({ function: name, typeArguments }, args) {
  const string = normalizeStructTag('0x1::string::String');
  wellTyped(name === 'from_keys_values' && `${typeArguments.map(normalizeStructTag)}` === `${string},${string}`, `vec_map::${name}: bad call`);
  const [keys, values] = args.map((arg) => pure(arg, 'strings'));
  ensure(keys.length === values.length, 'vec_map', 5);
  ensure(new Set(keys).size === keys.length, 'vec_map', 0);
  return { type: '0x2::vec_map::VecMap', value: { contents: keys.map((key, i) => ({ key, value: values[i] })) } };
}

// functionOf returns the parameters' types and the rules of a function of the deployment, if it has one.
export function functionOf(deployment, target) {
  const known = target.package === deployment.id('wal_exchange') ? { wal_exchange } : deployment.packages.includes(target.package) && modules;
  const [signature, rules] = known[target.module]?.[target.function] ?? [];
  return { parameters: signature ? signature.split(', ') : [], rules };
}

function call(deployment, tx, target, args) {
  if (target.package === normalizeSuiAddress('0x2') && target.module === 'coin') return callCoin(tx, target, args);
  if (target.package === normalizeSuiAddress('0x2') && target.module === 'vec_map') return callVecMap(target, args);
  const { parameters, rules } = functionOf(deployment, target);
  if (!rules) throw new Failure('FUNCTION_NOT_FOUND', `${target.module}::${target.function}`);
  if (args.length !== parameters.length || target.typeArguments.length > 0) throw new Failure('ARITY_MISMATCH', target.function);
  return rules(deployment.on(tx, target.package), ...args.map((arg, i) => bind(deployment, tx, arg, parameters[i])));
}

function runCommands(deployment, { tx, inputs, gas }, commands) {
  const results = [];
  const get = (arg) => {
    const value = { GasCoin: () => gas, Input: () => inputs[arg.Input], Result: () => results[arg.Result]?.[0], NestedResult: () => results[arg.NestedResult[0]]?.[arg.NestedResult[1]] }[arg.$kind]?.();
    wellTyped(value && !value.moved, `argument ${JSON.stringify(arg)} is missing or already used`);
    return value;
  };
  for (const { MoveCall, SplitCoins, MergeCoins, TransferObjects } of commands) {
    let result = [];
    if (MoveCall) {
      result = [call(deployment, tx, MoveCall, MoveCall.arguments.map(get))];
    } else if (SplitCoins) {
      const coin = get(SplitCoins.coin);
      result = SplitCoins.amounts.map((arg) => {
        const value = BigInt(pure(get(arg), 'u64'));
        if (BigInt(coin.value.value) < value) throw new Failure('INSUFFICIENT_COIN_BALANCE', 'the coin is too small');
        coin.value.value = BigInt(coin.value.value) - value;
        return tx.create(coin.type, coin.layout, { value });
      });
    } else if (MergeCoins) {
      merge(tx, get(MergeCoins.destination), MergeCoins.sources.map(get));
    } else {
      const owner = { address: pure(get(TransferObjects.address), 'address') };
      for (const object of TransferObjects.objects.map(get)) Object.assign(object, { owner, moved: true });
    }
    results.push(result);
  }
  if (results.flat().some((value) => value?.id && !value.moved)) throw new Failure('UNUSED_VALUE_WITHOUT_DROP', 'an object is left unused');
}

// run returns a checked transaction's changes and result. A simulation is lent no gas coin, unlike on some
// full nodes, so that a client which counts on one fails.
export function run(deployment, data, at = Infinity, congested = false) {
  const { ledger } = deployment;
  const budget = BigInt(data.gasData.budget);
  let state = begin(ledger, data, at);
  const gasUsed = { computationCost: 1000n * BigInt(data.gasData.price), storageCost: 0n, storageRebate: 0n };
  let failure;
  try {
    if (congested) throw new Failure('EXECUTION_CANCELED_DUE_TO_CONSENSUS_OBJECT_CONGESTION', 'congested');
    runCommands(deployment, state, data.commands);
    const made = [...state.tx.handles.values()].filter((h) => h.owner && !h.before).length;
    const [storageCost, storageRebate] = [storageFee * BigInt(1 + made), storageFee - 10_000n];
    if (gasUsed.computationCost + storageCost - storageRebate > budget) throw new Failure('INSUFFICIENT_GAS', 'out of gas');
    Object.assign(gasUsed, { storageCost, storageRebate });
  } catch (error) {
    if (!(error instanceof Failure)) throw error;
    [failure, state] = [error, begin(ledger, data, at)];
  }
  const fee = gasUsed.computationCost + gasUsed.storageCost - gasUsed.storageRebate;
  const left = BigInt(state.gas?.value.value ?? 0) + budget - fee;
  if (state.gas?.id) state.gas.value.value = left;
  else state.tx.credit(data.sender, SUI, left);
  return { changes: state.tx, result: { data, failure, gasUsed, changed: state.tx.written() } };
}
