// Reads a blob with the official SDK in headless Chromium, from a page of another origin than the nodes'.
import { spawn } from 'node:child_process';
import { X509Certificate, createHash } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { createServer } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { build } from 'esbuild';

const page = ({ fullNode, packageConfig, blobId }) => `
  import { SuiGrpcClient } from '@mysten/sui/grpc';
  import { WalrusClient } from '@mysten/walrus';
  const suiClient = new SuiGrpcClient({ network: 'localnet', baseUrl: ${JSON.stringify(fullNode)} });
  new WalrusClient({ suiClient, packageConfig: ${JSON.stringify(packageConfig)}, wasmUrl: '/walrus.wasm' })
    .readBlob({ blobId: ${JSON.stringify(blobId)} })
    .then((bytes) => crypto.subtle.digest('SHA-256', bytes))
    .then((hash) => [...new Uint8Array(hash)].map((b) => b.toString(16).padStart(2, '0')).join(''), String)
    .then((body) => fetch('/result', { method: 'POST', body }));`;

// keyHashes names the keys of a PEM file's certificates as Chromium takes them, in place of a certificate authority.
const keyHashes = (file) => readFileSync(file, 'ascii').match(/-----BEGIN[^]+?-----END CERTIFICATE-----/g)
  .map((pem) => createHash('sha256').update(new X509Certificate(pem).publicKey.export({ type: 'spki', format: 'der' })).digest('base64'));

// readInChromium returns the blob's SHA-256 in hex, or the page's error.
export async function readInChromium(task, certificates) {
  const { outputFiles: [script] } = await build({
    stdin: { contents: page(task), resolveDir: import.meta.dirname }, bundle: true, format: 'esm', write: false, logLevel: 'error',
  });
  const routes = {
    '/': ['text/html', '<script type="module" src="/page.js"></script>'],
    '/page.js': ['text/javascript', script.contents],
    '/walrus.wasm': ['application/wasm', readFileSync(new URL(import.meta.resolve('@mysten/walrus-wasm/web/walrus_wasm_bg.wasm')))],
  };
  const server = createServer(async (request, response) => {
    if (request.url === '/result') server.emit('result', await text(request));
    const [type, body] = routes[request.url] ?? ['text/plain', ''];
    response.setHeader('Content-Type', type).end(body);
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const profile = mkdtempSync(join(tmpdir(), 'chromium'));
  const chromium = spawn('chromium', [
    '--headless', '--disable-gpu', '--disable-quic', '--no-first-run', '--disable-background-networking', '--disable-component-update',
    '--disable-sync', '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1', '--remote-debugging-pipe', `--user-data-dir=${profile}`,
    `--ignore-certificate-errors-spki-list=${keyHashes(certificates)}`, ...(process.getuid() === 0 ? ['--no-sandbox'] : []),
    `http://127.0.0.1:${server.address().port}/`,
  ], { stdio: ['ignore', 'ignore', 'ignore', 'pipe', 'pipe'], detached: true }); // it ends with the pipes, should this process die
  try {
    return (await once(server, 'result', { signal: AbortSignal.timeout(120_000) }))[0];
  } finally {
    process.kill(-chromium.pid, 'SIGKILL');
    await once(chromium, 'exit');
    server.close().closeAllConnections();
    rmSync(profile, { recursive: true, force: true, maxRetries: 10 });
  }
}
