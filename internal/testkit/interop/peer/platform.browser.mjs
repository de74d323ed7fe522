// What the peer needs in a browser. The bundler turns the files below into texts and a URL.
import { webSockets } from '@libp2p/websockets';
import initEncoder from '@mysten/walrus-wasm';
import encoderUrl from '@mysten/walrus-wasm/web/walrus_wasm_bg.wasm';
import ledger from '../../../../chain/local/internal/pb/ledger.proto';
import records from '../../../../chain/local/internal/pb/records.proto';
import walrus from '../../../../protocols/walrus.proto';

await initEncoder({ module_or_path: encoderUrl });

export const protoFiles = [walrus, records, ledger];

export const transportFor = () => webSockets();
