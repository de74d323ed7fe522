// Completes a transaction that comes as a message and not as bytes, as the official client sends one to be simulated.
import { GrpcTypes as G } from '@mysten/sui/grpc';
import { TransactionDataBuilder } from '@mysten/sui/transactions';
import { accept, functionOf } from './execute.mjs';
import { Coin } from './layouts.mjs';
import { SUI, coinType } from './ledger.mjs';
import { grpcTransactionToTransactionData } from './messages.mjs';

// ampleBudget is more than any transaction takes here. A full node would estimate one.
const ampleBudget = 50_000_000n;

// isWritten says whether a command takes an input other than by an immutable reference.
function isWritten(deployment, commands, index) {
  return commands.some(({ command: { moveCall: call } }) => call?.arguments.some((arg, i) => (
    arg.kind === G.Argument_ArgumentKind.INPUT && arg.input === index && !/^&\w+$/.test(functionOf(deployment, call).parameters[i]))));
}

function resolveInput(deployment, commands, input, index, at) {
  if (input.kind !== undefined) return input;
  const object = deployment.ledger.object(input.objectId, at);
  accept(object, `object ${input.objectId} not found`);
  const since = object.owner.shared ?? object.owner.start;
  if (since) return { kind: G.Input_InputKind.SHARED, objectId: object.id, version: BigInt(since), mutable: isWritten(deployment, commands, index) };
  return { kind: G.Input_InputKind.IMMUTABLE_OR_OWNED, objectId: object.id, version: BigInt(object.version), digest: object.digest };
}

// selectGas takes all the sender's SUI coins that are not inputs, or else the address balance.
function selectGas(ledger, data, at) {
  const { gasData, sender } = data;
  const isInput = (o) => data.inputs.some((input) => input.Object?.ImmOrOwnedObject?.objectId === o.id);
  const coins = ledger.owned(sender, at).filter((o) => o.type === coinType(SUI) && !o.owner.start && !isInput(o));
  const funds = coins.length > 0 ? coins.reduce((sum, o) => sum + BigInt(Coin.parse(o.bytes).value), 0n) : ledger.balances.get(`${sender} ${SUI}`) ?? 0n;
  gasData.budget ??= `${funds < ampleBudget ? funds : ampleBudget}`;
  if (gasData.payment.length === 0) gasData.payment = coins.map((o) => ({ objectId: o.id, version: `${o.version}`, digest: o.digest }));
  if (gasData.payment.length === 0) {
    data.expiration ??= {
      ValidDuring: { minEpoch: ledger.suiEpoch, maxEpoch: ledger.suiEpoch + 1, minTimestamp: null, maxTimestamp: null, chain: ledger.genesis, nonce: ledger.transactions.size },
    };
  }
}

// resolve returns the transaction's bytes.
export function resolve(deployment, transaction, doGasSelection, at) {
  const program = transaction.kind?.data.programmableTransaction;
  accept(program && transaction.sender, 'the transaction has neither bytes nor commands and a sender');
  program.inputs = program.inputs.map((input, index) => resolveInput(deployment, program.commands, input, index, at));
  const data = grpcTransactionToTransactionData(transaction);
  data.gasData.price ??= `${deployment.ledger.gasPrice}`;
  if (doGasSelection) selectGas(deployment.ledger, data, at);
  accept(data.gasData.budget, 'the transaction has no gas budget');
  return new TransactionDataBuilder(data).build();
}
