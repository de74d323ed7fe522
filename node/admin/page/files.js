// The list of what the account has stored, and keeping, extending and deleting.

import { account, checkAccount, epochsText } from "./account.js";
import { get, noAnswer, send } from "./api.js";
import { copyButton, lifetime, nameOf, opener, secsLeft } from "./blob.js";
import { $, ask, button, count, date, element, icon, redraw, say, setText, size } from "./view.js";

const pageSize = 25;
const maxPageSize = 1000;
const soonSecs = 7 * 86400;

let blobs = [];
let wanted = pageSize;
// busy says, by blob ID, what is being done to it.
const busy = new Map();

// changes tells the other parts of the page of each blob that is kept, extended or deleted. The event's type is its ID.
export const changes = new EventTarget();

async function change(blob, method, path, { doing, done, failed }) {
  busy.set(blob.blobId, doing);
  showRows();
  try {
    await send(method, `v1/account/blobs/${blob.blobId}${path}`);
    say(`${nameOf(blob)} ${done}.`);
    changes.dispatchEvent(new Event(blob.blobId));
  } catch (error) {
    const detail = error.reason === noAnswer ? "It may have been done all the same. The list will show." : error.detail ?? "";
    ask({ title: `Could not ${failed} “${nameOf(blob)}”`, text: `${error.message}\n${detail}`, no: "Close" });
  }
  await refreshFiles();
  busy.delete(blob.blobId);
  showRows();
}

const keep = (blob) => change(blob, "POST", "/keep", { doing: "Keeping…", done: "is kept until you delete it", failed: "keep" });

async function extend(blob) {
  const epochs = Object.assign(element("input", ""), { type: "number", min: 1, max: blob.maxExtension, value: account.paid ? 1 : blob.maxExtension, required: true });
  const agreed = await ask({
    title: `Store “${nameOf(blob)}” for longer?`,
    text: `This network cannot keep it for good. You can add up to ${epochsText(blob.maxExtension)} now.${account.paid ? " The node's wallet pays for it." : ""}`,
    field: element("label", "", "Epochs to add ", epochs), yes: "Extend",
  });
  if (agreed) change(blob, "POST", `/extend?epochs=${epochs.valueAsNumber}`, { doing: "Extending…", done: "is stored for longer", failed: "extend" });
}

async function remove(blob) {
  const what = blob.folder ? `This version of the folder, with its ${count(blob.folder.files, "file")}, is removed from the network. Other versions stay whole.` : "It is removed from the network.";
  const agreed = await ask({ title: `Delete “${nameOf(blob)}”?`, text: `${what} This cannot be undone.`, yes: "Delete", dangerous: true });
  if (agreed) change(blob, "DELETE", "", { doing: "Deleting…", done: "is deleted", failed: "delete" });
}

const extent = (blob) => (blob.folder ? `Folder, ${count(blob.folder.files, "file")}, ${size(blob.size)}` : size(blob.size));

function row(blob) {
  const { folder } = blob;
  const doing = busy.get(blob.blobId);
  // A disabled button would lose the focus.
  const action = (text, act, className = "plain") =>
    Object.assign(button(text, nameOf(blob), () => doing || act(blob), className), { ariaDisabled: String(Boolean(doing)) });
  const note = (text, tone = "") => (text ? element("p", `note ${tone}`, text) : "");
  const made = element("li", "",
    icon(folder ? "folder" : "file"),
    element("div", "",
      opener(blob),
      note(folder?.stored ? `${extent(blob)}, added ${date(Date.parse(folder.stored))}` : extent(blob)),
      note(folder?.encrypted && `Encrypted, so it opens only with walrus read --recursive --decrypt. Its ID is ${blob.blobId}`),
      note(folder?.missingPacks && "Some of its files are lost. Add the folder again.", "bad"),
      note(folder?.shortPacks && "Some of its files would end sooner. Keep or extend it.", "warn")),
    element("div", "ends",
      element("p", !blob.kept && secsLeft(blob) < soonSecs ? "warn" : "", doing ?? (blob.kept && !blob.deletable ? "Kept" : lifetime(blob))),
      note([!blob.kept && `about ${date(Date.parse(blob.ends))}`, !blob.deletable && "cannot be deleted"].filter(Boolean).join("; "))),
    element("div", "actions",
      account.canKeep && (!blob.kept || folder?.shortPacks) ? action("Keep", keep) : "",
      !account.canKeep && blob.maxExtension ? action("Extend", extend) : "",
      blob.link ? copyButton(blob) : "",
      blob.deletable ? action("Delete", remove, "plain danger") : ""));
  made.dataset.id = blob.blobId;
  return made;
}

// showRows keeps the focus on the same control, or else in the same row, or else in the row that takes its place.
// It waits for an open dialog, which gives the focus back to the button that opened it.
function showRows() {
  if ($("ask").open || !account) return;
  const focused = document.activeElement;
  const old = focused?.closest("#files li");
  const place = [...$("files").children].indexOf(old);
  redraw("files", [blobs, blobs.map(lifetime), [...busy], account.canKeep], () => blobs.map(row));
  if (!old || old.isConnected) return;
  const rows = [...$("files").children];
  const same = rows.find((li) => li.dataset.id === old.dataset.id);
  const control = [...same?.querySelectorAll("button") ?? []].find((b) => b.textContent === focused.textContent);
  (control ?? (same ?? rows[place] ?? rows.at(-1))?.querySelector(".name") ?? $("files-title")).focus();
}

async function fetchList(search) {
  const all = [];
  for (let after = ""; ;) {
    const query = new URLSearchParams({ search, after, limit: Math.min(wanted - all.length, maxPageSize) });
    const page = await get(`v1/account/blobs?${query}`, 150);
    all.push(...page.blobs);
    if (!page.next || all.length >= wanted) return { ...page, blobs: all };
    after = page.next;
  }
}

function showList(list, search) {
  blobs = list.blobs;
  showRows();
  setText("total", list.total ? count(list.total, search ? "result" : "item") : "");
  $("search").hidden = !search && !list.total && document.activeElement !== $("search");
  $("more").hidden = !list.next;
  $("empty").hidden = list.total > 0;
  setText("empty", search ? `Nothing is named like “${search}”.` : "Nothing here yet. What you add appears in this list.");
  setText("files-error", list.warning ? `A folder cannot be read just now, and may be listed as a file.\n${list.warning}` : "");
  if (list.partial) setText("files-note", "This account has too many blobs for all to be shown or searched here. The command “walrus list-blobs” lists every one.");
  else setText("files-note", list.loosePacks ? "Some room is taken by a folder that is not listed, because adding or deleting it has not finished. If its upload was interrupted, add it again." : "");
}

let refreshes = 0;

// refreshFiles resolves to whether the node gave the list. Of several at once, the last one counts.
export async function refreshFiles() {
  const turn = ++refreshes;
  const search = $("search").value.trim();
  try {
    await checkAccount();
    const list = await fetchList(search);
    if (turn === refreshes) showList(list, search);
    return true;
  } catch (error) {
    if (error.refused) {
      showList({ blobs: [], total: 0 }, "");
    } else if (turn === refreshes) {
      $("files-card").hidden = !$("locked").hidden;
      $("empty").hidden = true;
      setText("files-error", `${blobs.length ? "This list may be out of date." : "Your files cannot be listed just now."} ${error.message}`);
    }
    return Boolean(error.refused);
  }
}

// watchFiles also notices what other programs store.
export async function watchFiles() {
  const answered = (document.hidden && account) || await refreshFiles();
  setTimeout(watchFiles, answered ? 20000 : 2000);
}

export function setUpFiles() {
  let typing;
  $("search").oninput = () => {
    clearTimeout(typing);
    typing = setTimeout(async () => {
      wanted = pageSize;
      await refreshFiles();
      if ($("search").value.trim()) say($("total").textContent || "No results");
    }, 250);
  };
  $("more").onclick = async () => {
    const before = blobs.length;
    wanted = before + 4 * pageSize;
    await refreshFiles();
    $("files").children[before]?.querySelector(".name").focus();
  };
  $("ask").addEventListener("close", showRows);
  document.addEventListener("visibilitychange", () => document.hidden || refreshFiles());
}
