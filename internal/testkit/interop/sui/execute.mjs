// Runs programmable transactions, with the checks of Sui that a client can trip:
// versions, ownership, mutability, argument types, unused values and gas.
import { status } from '@grpc/grpc-js';
import { bcs } from '@mysten/sui/bcs';
import { TransactionDataBuilder } from '@mysten/sui/transactions';
import { fromBase64, normalizeStructTag, normalizeSuiAddress } from '@mysten/sui/utils';
import { CLOCK, Changes, Failure, Rejection, SUI, coinType, ensure } from './ledger.mjs';
import { node_metadata, staking } from './staking.mjs';
import { system } from './system.mjs';

const modules = { system, staking, node_metadata };
const pures = { bool: bcs.bool(), u8: bcs.u8(), u16: bcs.u16(), u32: bcs.u32(), u64: bcs.u64(), u256: bcs.u256(), address: bcs.Address, string: bcs.string(), bytes: bcs.byteVector() };
const storageFee = 1_000_000n;

function accept(condition, message) {
  if (!condition) throw new Rejection(status.INVALID_ARGUMENT, message);
}

function wellTyped(condition, message) {
  if (!condition) throw new Failure('COMMAND_ARGUMENT_ERROR', message);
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
  const owned = [...inputs.flatMap((input) => input.Object?.ImmOrOwnedObject ?? []), ...gasData.payment];
  return { inputs, commands, sender, gasData, expiration, owned, digest: TransactionDataBuilder.getDigestFromBytes(bytes) };
}

// check refuses what validators would not sign.
export function check(ledger, { inputs, sender, gasData, expiration, owned }, at) {
  const shared = inputs.flatMap((input) => input.Object?.SharedObject ?? []);
  accept(new Set([...owned, ...shared].map((ref) => ref.objectId)).size === owned.length + shared.length, 'an object is listed twice');
  for (const { objectId, version, digest } of owned) {
    const object = ledger.object(objectId, at);
    accept(object?.version === Number(version) && object.digest === digest, `object ${objectId} version ${version} is not available for consumption`);
    accept(object.owner.address === sender, `object ${objectId} is not the sender's`);
  }
  for (const { objectId, initialSharedVersion, mutable } of shared) {
    accept(ledger.object(objectId, at)?.owner.shared === Number(initialSharedVersion), `object ${objectId} is not shared since version ${initialSharedVersion}`);
    accept(objectId !== CLOCK || !mutable, 'the clock is immutable');
  }
  const during = expiration.ValidDuring;
  accept(gasData.owner === sender && BigInt(gasData.price) >= ledger.gasPrice, 'the gas price is under the reference price');
  accept(Number(expiration.Epoch ?? during?.maxEpoch ?? Infinity) >= ledger.suiEpoch, 'the transaction has expired');
  accept(gasData.payment.length > 0 || (during?.chain === ledger.genesis && Number(during.minEpoch) <= ledger.suiEpoch), 'gas from an address balance needs ValidDuring');
}

// begin loads the inputs, and merges the gas coins into the first.
function begin(ledger, data, at) {
  const tx = new Changes(ledger, data.digest, data.sender, at);
  for (const { objectId } of data.owned) tx.load(objectId).mutable = true;
  const inputs = data.inputs.map(({ Pure, Object: object, FundsWithdrawal }) => {
    if (Pure) return { pure: fromBase64(Pure.bytes) };
    if (FundsWithdrawal) return { withdrawal: FundsWithdrawal };
    return object.SharedObject ? Object.assign(tx.load(object.SharedObject.objectId), { mutable: object.SharedObject.mutable }) : tx.load(object.ImmOrOwnedObject.objectId);
  });
  const [gas, ...others] = data.gasData.payment.map(({ objectId }) => tx.load(objectId));
  accept([gas, ...others].every((coin) => !coin || coin.type === coinType(SUI)), 'gas must be SUI');
  if (gas) merge(tx, gas, others);
  return { tx, inputs, gas };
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
  wellTyped(name === 'WAL' ? arg.type === deployment.walCoin : arg.type?.endsWith(`::${name}`), `expected ${parameter}, got ${arg.type}`);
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
  const { reservation, typeArg, withdrawFrom } = args[0].withdrawal;
  wellTyped(name === 'redeem_funds' && normalizeStructTag(typeArg.Balance) === token && withdrawFrom.Sender, `coin::${name}: bad call`);
  const amount = BigInt(reservation.MaxAmountU64);
  accept(tx.balance(tx.sender, token) >= amount, 'the address balance is too small');
  tx.credit(tx.sender, token, -amount);
  return tx.mint(token, amount);
}

function call(deployment, tx, target, args) {
  if (target.package === normalizeSuiAddress('0x2') && target.module === 'coin') return callCoin(tx, target, args);
  const [signature, rules] = (deployment.packages.includes(target.package) && modules[target.module]?.[target.function]) || [];
  if (!rules) throw new Failure('FUNCTION_NOT_FOUND', `${target.module}::${target.function}`);
  const parameters = signature.split(', ');
  if (args.length !== parameters.length || target.typeArguments.length > 0) throw new Failure('ARITY_MISMATCH', target.function);
  return rules(deployment.on(tx, target.package), ...args.map((arg, i) => bind(deployment, tx, arg, parameters[i])));
}

function runCommands(deployment, { tx, inputs }, commands) {
  const results = [];
  const get = (arg) => {
    const value = { Input: () => inputs[arg.Input], Result: () => results[arg.Result]?.[0], NestedResult: () => results[arg.NestedResult[0]]?.[arg.NestedResult[1]] }[arg.$kind]?.();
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

// run returns a checked transaction's changes and result. In a simulation the gas is imaginary.
export function run(deployment, data, { at = Infinity, simulation = false } = {}) {
  const { ledger } = deployment;
  const budget = BigInt(data.gasData.budget);
  let state = begin(ledger, data, at);
  accept(simulation || (state.gas ? BigInt(state.gas.value.value) : state.tx.balance(data.sender, SUI)) >= budget, 'the gas does not cover the budget');
  const gasUsed = { computationCost: 1000n * BigInt(data.gasData.price), storageCost: 0n, storageRebate: 0n };
  let failure;
  try {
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
  if (state.gas) state.gas.value.value = BigInt(state.gas.value.value) - fee;
  else state.tx.credit(data.sender, SUI, -fee);
  return { changes: state.tx, result: { failure, gasUsed, changed: state.tx.written() } };
}
