// One full node: a gRPC and a gRPC-web server on loopback, with faults that a test can switch.
import { Metadata, Server, ServerCredentials, status } from '@grpc/grpc-js';
import { GrpcTypes as G } from '@mysten/sui/grpc';
import { Rejection } from './ledger.mjs';
import { spend } from './services.mjs';
import { serveWeb } from './web.mjs';

const definitions = [G.LedgerService, G.StateService, G.MovePackageService, G.TransactionExecutionService];

export class Endpoint {
  // faults are described by the type Faults of internal/testkit/suitest.
  faults = {};
  lowest = 0;
  frozenAt = undefined;
  requests = {};
  refused = 0;
  #arrivals = [];

  constructor(services) {
    Object.assign(this, { services, ledger: services.ledger });
  }

  setFaults(faults) {
    this.frozenAt = faults.frozen ? (this.frozenAt ?? this.ledger.height) : undefined;
    this.faults = faults;
  }

  async listen() {
    const server = new Server();
    const unary = new Map();
    for (const service of definitions) {
      for (const m of service.methods.filter(({ localName }) => this.services[localName])) {
        const encode = (message) => Buffer.from(m.O.toBinary(m.O.create(message)));
        const handler = (call, reply) => this.#serve(m, call, reply);
        if (!m.serverStreaming) unary.set(`/${service.typeName}/${m.name}`, { handler, encode, decode: (bytes) => m.I.fromBinary(bytes) });
        server.register(`/${service.typeName}/${m.name}`, handler, encode, (bytes) => m.I.fromBinary(bytes), m.serverStreaming ? 'serverStream' : 'unary');
      }
    }
    const port = await new Promise((resolve, reject) => {
      server.bindAsync('127.0.0.1:0', ServerCredentials.createInsecure(), (error, bound) => (error ? reject(error) : resolve(bound)));
    });
    this.address = `127.0.0.1:${port}`;
    this.webURL = await serveWeb(unary);
  }

  // admit does what a proxy in front of the node would.
  #admit(call) {
    const { faults } = this;
    if (faults.down) throw new Rejection(status.UNAVAILABLE, 'no healthy upstream');
    if (faults.token && call.metadata.get('x-token')[0] !== faults.token) throw new Rejection(status.UNAUTHENTICATED, 'bad token');
    const now = performance.now();
    this.#arrivals = this.#arrivals.filter((time) => now - time < (faults.rateWindow ?? 0) / 1e6);
    if (spend(faults, 'refuse') || (faults.rateLimit && this.#arrivals.length >= faults.rateLimit)) {
      this.refused++;
      throw new Rejection(status.RESOURCE_EXHAUSTED, 'too many requests');
    }
    this.#arrivals.push(now);
  }

  async #serve(method, call, reply) {
    const { faults, ledger } = this;
    this.requests[method.name] = (this.requests[method.name] ?? 0) + 1;
    if (faults.hang) return;
    try {
      this.#admit(call);
      ledger.tick();
      const view = { at: Math.max(2, this.frozenAt ?? ledger.height - (faults.lag ?? 0)), lowest: this.lowest, faults, name: this.address };
      const headers = new Metadata();
      headers.set('x-sui-chain-id', faults.chainID || ledger.genesis);
      headers.set('x-sui-checkpoint-height', `${view.at}`);
      headers.set('x-sui-lowest-available-checkpoint', `${view.lowest}`);
      call.sendMetadata(headers);
      const result = await this.services[method.localName](call.request, view);
      if (reply) reply(null, result);
      else this.#stream(call, result);
    } catch (error) {
      if (!(error instanceof Rejection)) console.error(error);
      const failure = { code: error instanceof Rejection ? error.code : status.INTERNAL, details: error.message };
      if (reply) reply(failure);
      else call.emit('error', failure);
    }
  }

  // A dropped stream stops halfway, in turn with an error and with what looks like a clean end.
  #stream(call, frames) {
    const dropped = spend(this.faults, 'dropStreams');
    for (const frame of dropped ? frames.slice(0, frames.length >> 1) : frames) call.write(frame);
    if (dropped && this.faults.dropStreams % 2) call.emit('error', { code: status.UNAVAILABLE, details: 'stream reset' });
    else call.end();
  }
}
