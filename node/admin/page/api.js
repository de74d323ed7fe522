// Requests to the node, with the token, and their failures in plain words.

// The token lasts as long as the tab. It is sent only in a header. Stored pages have no origin, so they cannot read it.
let token = "";
try {
  token = sessionStorage.getItem("token") ?? "";
} catch { /* storage is turned off, so a reload asks again */ }

export const hasToken = () => token !== "";

export function setToken(text) {
  token = text;
  try {
    if (text) sessionStorage.setItem("token", text);
    else sessionStorage.removeItem("token");
  } catch { /* as above */ }
}

const tooFewNodes = "Too few of the network's nodes answer just now. Try again later.";

// explanations are by the reason of a reply, or else by its status.
const explanations = new Map([
  ["INVALID_TOKEN", "This needs the node's token."],
  ["TOKEN_REQUIRED", "This node has no token, so only its own computer can use it. Whoever runs it can set one with --token-file."],
  ["HOST_NOT_ALLOWED", "The node does not know this address. Open the page at 127.0.0.1, or have whoever runs it add the name with --allow-host."],
  ["ORIGIN_NOT_ALLOWED", "The node does not know this address. Whoever runs it can add it with --allow-origin."],
  ["READ_ONLY", "This node only reads."],
  ["ACCOUNT_NOT_ALLOWED", "This node may not store yet. The network's administrator must allow it."],
  ["NETWORK_FULL", "The network is full. Delete something, or ask for more room."],
  ["GATEWAY_FULL", "The node's disk has no room to receive this."],
  ["INSUFFICIENT_FUNDS", "The node's wallet has too little money."],
  ["INSUFFICIENT_CONFIRMATIONS", tooFewNodes],
  ["CHAIN_UNAVAILABLE", tooFewNodes],
  ["BLOB_UNAVAILABLE", "The node is starting, or too few of the network's nodes answer. Try again shortly."],
  ["BLOB_NOT_FOUND", "It is no longer stored."],
  ["FORBIDDEN_BLOB", "Whoever runs this node has blocked this content."],
  ["NOT_DELETABLE", "It was stored as permanent, so it stays until it ends."],
  ["FOLDER_INCOMPLETE", "This was done for only a part of the folder."],
  [408, "The connection was too slow, and nothing was stored."],
  [413, "It is too large for this node."],
  [429, "The node is busy. Try again shortly."],
]);

// A Failure has a message for anyone, and the node's own words as its detail. refused means that this browser may not
// use the node, and final that trying again cannot help.
export class Failure extends Error {
  constructor(message, { detail = "", reason = "", refused = false, final = false } = {}) {
    super(message);
    Object.assign(this, { detail, reason, refused, final });
  }
}

const refusals = ["INVALID_TOKEN", "TOKEN_REQUIRED", "HOST_NOT_ALLOWED", "ORIGIN_NOT_ALLOWED", "READ_ONLY", "NOT_MANAGED"];

function failureOf({ status, responseText }) {
  let detail = responseText.startsWith("<") ? `HTTP status ${status}` : responseText; // a proxy's page says nothing more
  let reason = "";
  try {
    const { error } = JSON.parse(responseText);
    [detail, reason] = [error.message, error.details[0].reason];
  } catch { /* it is plain text */ }
  const refused = status === 401 || refusals.includes(reason);
  const message = explanations.get(reason) ?? explanations.get(status) ?? "The node could not do this.";
  return new Failure(message, { detail: refused ? "" : detail.trim().slice(0, 400), reason, refused, final: status === 413 || status === 451 });
}

export const noAnswer = "NO_ANSWER";

// send uses XMLHttpRequest, because fetch does not report an upload's progress. It resolves to the reply's JSON, if any.
export function send(method, path, { body, signal, onProgress, seconds = 0 } = {}) {
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted();
    const request = new XMLHttpRequest();
    request.open(method, path);
    request.timeout = 1000 * seconds;
    const sentToken = token;
    if (token) request.setRequestHeader("Walrus-Token", token);
    if (onProgress) request.upload.onprogress = (event) => onProgress(event.loaded);
    signal?.addEventListener("abort", () => request.abort());
    request.onabort = () => reject(signal?.reason);
    request.onerror = request.ontimeout = () => reject(new Failure("The node does not answer.", { reason: noAnswer }));
    request.onload = () => {
      // A refusal of the token before says nothing of the one that the user has just entered.
      if (request.status === 401 && token && token !== sentToken) return resolve(send(method, path, { body, signal, onProgress, seconds }));
      try {
        if (request.status >= 300) throw failureOf(request);
        resolve(request.responseText ? JSON.parse(request.responseText) : null);
      } catch (error) {
        reject(error);
      }
    };
    request.send(body);
  });
}

export const get = (path, seconds = 15) => send("GET", path, { seconds });
