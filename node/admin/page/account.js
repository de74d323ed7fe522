// Whether this browser may use the node's account, and on what terms it stores.

import { get, hasToken, setToken } from "./api.js";
import { $, count, date, duration, setText } from "./view.js";

// account is the last reply of /v1/account, or null while the node refuses this browser.
export let account = null;

// checkAccount asks the node again, and shows the token's form if it refuses.
export async function checkAccount() {
  try {
    const first = !account;
    account = await get("v1/account");
    $("epochs").max = account.maxEpochs;
    if (first) $("epochs").value = account.paid ? 1 : account.maxEpochs;
    showTerms();
    showLock(null);
    return account;
  } catch (error) {
    if (error.refused) {
      account = null;
      showLock(error);
    }
    throw error;
  }
}

function showLock(refusal) {
  $("locked").hidden = !refusal;
  $("add").hidden = $("files-card").hidden = Boolean(refusal);
  $("lock").hidden = Boolean(refusal) || !hasToken();
  if (!refusal) return;
  const wantsToken = refusal.reason === "INVALID_TOKEN";
  $("unlock").hidden = !wantsToken;
  setText("locked-title", wantsToken ? "Enter the token to see and add files" : "Files cannot be used from here");
  setText("locked-text", wantsToken ? "The token is this node's password. Whoever runs the node has it. This tab remembers it until it is closed." : refusal.message);
  if (wantsToken && hasToken()) refuseToken();
}

function refuseToken() {
  setToken("");
  setText("token-error", "That is not this node's token. Check it, and try again.");
  $("token").ariaInvalid = "true";
  $("token").select();
}

function readers() {
  if (account.closed) return "The network's members, and those whom they let in,";
  return account.paid ? "Anyone" : "Anyone who can reach the network";
}

function showTerms() {
  const epochs = $("epochs").valueAsNumber;
  $("keep-field").hidden = !account.canKeep;
  $("epochs-field").hidden = account.canKeep && $("keep").checked;
  $("naming-field").hidden = !account.paid;
  // The current epoch counts as one, however little of it is left.
  const secs = epochs * account.epochSecs;
  setText("lifetime", $("epochs").validity.valid ? `${epochs === 1 ? "epoch" : "epochs"}: up to ${duration(secs)}, so it ends by ${date(Date.now() + 1000 * secs)}` : `epochs, from 1 to ${account.maxEpochs}`);
  setText("terms", [
    account.paid && "The node's wallet pays for it.",
    !account.canName && "This network records no names of files until it is upgraded.",
    `${readers()} can read what you add.`,
  ].filter(Boolean).join(" "));
}

// chosenTerms returns the choices as they are now, for an upload that may start later.
export const chosenTerms = () => ({ keep: $("keep").checked, epochs: $("epochs").value, naming: $("naming").checked });

// uploadQuery applies such choices to what the network can do. As with `walrus store`, a name that costs money is
// recorded only if the user asks.
export function uploadQuery({ keep, epochs, naming }, name, isFolder) {
  const query = new URLSearchParams(keep && account.canKeep ? { keep } : { epochs: epochs || 0 });
  if (isFolder || (account.paid ? naming : account.canName)) query.set("name", name);
  return query;
}

export const epochsText = (epochs) => `${count(epochs, "epoch")} (${duration(epochs * account.epochSecs)})`;

// setUpAccount calls refresh whenever the token changes.
export function setUpAccount(refresh) {
  $("epochs").oninput = $("keep").onchange = showTerms;
  $("unlock").onsubmit = async (event) => {
    event.preventDefault();
    const token = $("token").value.trim();
    setText("token-error", "");
    if (!/^[!-~]+$/.test(token)) return refuseToken(); // no header could carry it
    setToken(token);
    try {
      await checkAccount();
    } catch (error) {
      if (!error.refused) setText("token-error", error.message);
      return;
    }
    Object.assign($("token"), { value: "", ariaInvalid: null });
    $("choose-files").focus();
    refresh();
  };
  $("lock").onclick = () => {
    setToken("");
    location.reload(); // which also takes the names off the page
  };
}
