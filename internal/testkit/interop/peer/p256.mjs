// js-libp2p cannot read, verify or name the P-256 keys that nodes have by
// default. As a module hook, this file puts itself between the Noise package and
// the two packages below, and adds them. Other key types pass through.
import { createHash, createPublicKey, verify } from 'node:crypto';
import * as keys from '@libp2p/crypto/keys';
import * as ids from '@libp2p/peer-id';
import * as Digest from 'multiformats/hashes/digest';

export { publicKeyToProtobuf } from '@libp2p/crypto/keys';

export function resolve(specifier, context, next) {
  const replaced = ['@libp2p/crypto/keys', '@libp2p/peer-id'].includes(specifier);
  const fromNoise = context.parentURL?.includes('/libp2p-noise/');
  return next(replaced && fromNoise ? import.meta.url : specifier, context);
}

export function publicKeyFromProtobuf(bytes) {
  // Field 1 is the key type, and ECDSA is 3. Field 2, from byte 4, is a SubjectPublicKeyInfo.
  if (bytes[1] !== 3) return keys.publicKeyFromProtobuf(bytes);
  const key = createPublicKey({ key: bytes.subarray(4), format: 'der', type: 'spki' });
  return {
    type: 'ECDSA',
    multihash: Digest.create(0x12, createHash('sha256').update(bytes).digest()),
    verify: (data, signature) => verify('sha256', data.subarray(), key, signature),
  };
}

export function peerIdFromPublicKey(key) {
  return key.type === 'ECDSA' ? ids.peerIdFromMultihash(key.multihash) : ids.peerIdFromPublicKey(key);
}
