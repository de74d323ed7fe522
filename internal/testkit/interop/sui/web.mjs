// gRPC-web for unary methods, which is what the official client speaks by default and all that a browser can.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { status } from '@grpc/grpc-js';

const cors = { 'access-control-allow-origin': '*', 'access-control-allow-headers': '*', 'access-control-expose-headers': '*' };
const [dataFrame, trailerFrame] = [0, 0x80];

function frame(kind, payload) {
  const header = Buffer.from([kind, 0, 0, 0, 0]);
  header.writeUInt32BE(payload.length, 1);
  return Buffer.concat([header, payload]);
}

async function answer(methods, request, response) {
  if (request.method === 'OPTIONS') return response.writeHead(204, cors).end();
  const isText = request.headers['content-type']?.startsWith('application/grpc-web-text');
  const method = methods.get(request.url);
  const reply = (failure, result) => {
    const trailers = Buffer.from(`grpc-status: ${failure?.code ?? 0}\r\ngrpc-message: ${encodeURIComponent(failure?.details ?? '')}\r\n`);
    const body = Buffer.concat([...(failure ? [] : [frame(dataFrame, method.encode(result))]), frame(trailerFrame, trailers)]);
    response.writeHead(200, { ...cors, 'content-type': isText ? 'application/grpc-web-text' : 'application/grpc-web+proto' });
    response.end(isText ? body.toString('base64') : body);
  };
  if (!method) return reply({ code: status.UNIMPLEMENTED, details: request.url });
  const body = await buffer(request);
  return method.handler({
    request: method.decode((isText ? Buffer.from(body.toString(), 'base64') : body).subarray(5)),
    metadata: { get: (name) => [request.headers[name]] },
    sendMetadata: (headers) => Object.entries(headers.getMap()).forEach(([name, value]) => response.setHeader(name, value)),
  }, reply);
}

// serveWeb serves grpc-js handlers, by path, and returns its URL.
export async function serveWeb(methods) {
  const server = createServer((request, response) => answer(methods, request, response).catch(() => response.destroy()));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return `http://127.0.0.1:${server.address().port}`;
}
