// How a stored file or folder is shown, in the list and among the uploads.

import { ask, button, date, duration, element, say, shown } from "./view.js";

export const nameOf = (blob) => (blob.name ? shown(blob.name) : `Unnamed ${blob.blobId.slice(0, 8)}…`);

// The link is relative to the page, which a proxy may serve under a path.
const addressOf = (blob) => new URL(`.${blob.link}`, location.href).href;

export function opener(blob, name = nameOf(blob)) {
  if (!blob.link) return Object.assign(element("p", "name", element("bdi", "", name)), { tabIndex: -1, title: name });
  return Object.assign(element("a", "name", element("bdi", "", name)), { href: addressOf(blob), target: "_blank", rel: "noopener noreferrer", title: name });
}

export const secsLeft = (blob) => (Date.parse(blob.ends) - Date.now()) / 1000;

export function lifetime(blob) {
  if (blob.kept) return "Kept until you delete it";
  return secsLeft(blob) > 120 ? `Ends in ${duration(secsLeft(blob))}` : "Ends any moment";
}

async function copy(text) {
  try {
    await navigator.clipboard.writeText(text);
    return true;
  } catch { /* over plain HTTP only loopback has navigator.clipboard */ }
  const focused = document.activeElement;
  const field = Object.assign(element("input", "unseen"), { value: text, readOnly: true });
  document.body.append(field);
  field.focus({ preventScroll: true });
  field.setSelectionRange(0, text.length);
  const copied = document.execCommand("copy");
  field.remove();
  focused?.focus();
  return copied;
}

async function copyLink(blob) {
  const caveats = [
    /^(127\.|\[::1\]$|(.*\.)?localhost$)/.test(location.hostname) ? " It works only on this computer." : "",
    blob.linkEnds ? ` It works until ${date(Date.parse(blob.linkEnds))}.` : "",
  ].join("");
  if (await copy(addressOf(blob))) return say(`The link is copied.${caveats}`);
  const field = Object.assign(element("input", ""), { value: addressOf(blob), readOnly: true, ariaLabel: "Link" });
  ask({ title: "Copy this link", text: `The browser does not let this page copy it.${caveats}`, field, no: "Close" });
  field.select();
}

export const copyButton = (blob) => button("Copy link", nameOf(blob), () => copyLink(blob), "plain");
