// Dropping and choosing files and folders, and their way to the node, one at a time.

import { account, checkAccount, chosenTerms, uploadQuery } from "./account.js";
import { Failure, noAnswer, send } from "./api.js";
import { copyButton, lifetime, nameOf, opener } from "./blob.js";
import { changes, refreshFiles } from "./files.js";
import { archive, readChosen, readDropped } from "./folder.js";
import { $, button, count, duration, element, icon, say, setText, shown, size } from "./view.js";

// After slowSecs without progress the page says so, and after stalledSecs it gives up. The node does so sooner, if it is there.
const slowSecs = 10;
const stalledSecs = 90;
// Only the last few uploads that went well stay on the page, since the list has them all.
const maxDone = 3;

// waiting has the uploads that have not ended. The first is under way.
const waiting = [];
const done = [];

class Upload {
  // read resolves to the contents, as folder.js describes them. A single file is their one entry.
  constructor(name, isFolder, read) {
    Object.assign(this, { name, isFolder, read, label: shown(name) });
    this.title = element("p", "name", element("bdi", "", this.label));
    this.bar = Object.assign(element("progress", ""), { ariaLabel: `Upload of ${this.label}` });
    this.state = element("p", "note");
    this.detail = element("details", "note");
    this.actions = element("div", "actions");
    this.row = element("li", "", icon(isFolder ? "folder" : "file"), element("div", "", this.title, this.bar, this.state, this.detail), this.actions);
    $("uploads").append(this.row);
  }

  show(state, { tone = "", detail = "", part } = {}) {
    Object.assign(this.state, { textContent: state, className: `note ${tone}` });
    this.detail.replaceChildren(element("summary", "", "Details"), detail);
    this.detail.hidden = !detail;
    this.bar.hidden = part === undefined;
    if (Number.isFinite(part)) this.bar.value = part;
    else this.bar.removeAttribute("value");
  }

  offer(...buttons) {
    const hadFocus = this.actions.contains(document.activeElement);
    this.actions.replaceChildren(...buttons);
    if (hadFocus) buttons[0].focus();
  }

  action(text, act) {
    return button(text, this.label, act, "plain");
  }

  dismiss() {
    const hadFocus = this.row.contains(document.activeElement);
    this.row.remove();
    showQueue();
    if (hadFocus) $($("uploads-card").hidden ? (account ? "files-title" : "token") : "uploads-title").focus();
  }

  enqueue() {
    this.terms = chosenTerms();
    this.control = new AbortController();
    this.show("Waiting");
    this.offer(this.action("Cancel", () => this.cancel()));
    if (waiting.push(this) === 1) runQueue();
    showQueue();
  }

  cancel() {
    if (this === waiting[0]) return this.control.abort();
    waiting.splice(waiting.indexOf(this), 1);
    this.dismiss();
  }

  async run() {
    const { signal } = this.control;
    let entries = [];
    this.sent = false;
    try {
      this.show(this.isFolder ? "Reading the folder…" : "Starting…", { part: NaN });
      // Asking first means that no refusal comes only after gigabytes.
      const { maxFileSize, maxFolderSize } = await checkAccount();
      const contents = await this.read(signal);
      entries = contents.entries;
      // A file that is gone has the size 0, and must not be stored as an empty one.
      await checkReadable(entries.filter(({ file }) => file?.size === 0));
      const [body, most] = this.isFolder ? [archive(entries), maxFolderSize] : [entries[0].file, maxFileSize];
      if (body.size > most) throw new Failure(`It is too large: it has ${size(body.size)}, and this node takes up to ${size(most)} at once.`, { final: true });
      this.succeed(await this.put(body), contents.unreadable);
    } catch (error) {
      await this.fail(signal.aborted ? signal.reason : error, entries);
    }
  }

  async put(body) {
    const started = Date.now();
    let [loaded, moved] = [0, started];
    const report = () => {
      const [secs, still] = [(Date.now() - started) / 1000, (Date.now() - moved) / 1000];
      if (this.sent) return this.show("Storing it on the network…", { part: NaN });
      if (still > stalledSecs) return this.control.abort(new Failure("The upload stalled, and nothing was stored. Check the connection."));
      const pace = still > slowSecs ? "; the connection is slow or down" : secs > 3 && loaded ? `, about ${duration((secs * (body.size - loaded)) / loaded)} left` : "";
      this.show(`Uploading: ${size(loaded)} of ${size(body.size)}${pace}`, { part: loaded / body.size });
    };
    const onProgress = (bytes) => {
      if (bytes > loaded) [loaded, moved] = [bytes, Date.now()];
      this.sent = loaded >= body.size;
      report();
    };
    const timer = setInterval(report, 1000);
    try {
      onProgress(0);
      const path = `v1/account/${this.isFolder ? "folders" : "blobs"}?${uploadQuery(this.terms, this.name, this.isFolder)}`;
      return await send("PUT", path, { body, onProgress, signal: this.control.signal });
    } finally {
      clearInterval(timer);
    }
  }

  succeed(blob, unreadable) {
    const stored = !blob.alreadyStored ? "Stored" : blob.name && blob.name !== this.name ? `Already stored as “${nameOf(blob)}”` : "Already stored";
    const some = unreadable.slice(0, 10).map(shown).join(", ") + (unreadable.length > 10 ? ", …" : "");
    const state = unreadable.length ? `${stored} without ${count(unreadable.length, "item")} that the browser could not read: ${some}` : stored;
    this.show(`${state}. ${lifetime(blob)}.`, { tone: unreadable.length ? "warn" : "good" });
    this.title.replaceWith(opener(blob, this.label));
    this.offer(copyButton(blob), this.action("Dismiss", () => this.dismiss()));
    say(`${this.label}: ${this.state.textContent}`);
    changes.addEventListener(blob.blobId, () => this.dismiss(), { once: true });
    if (!unreadable.length && done.push(this) > maxDone) done.shift().dismiss();
  }

  async fail(error, entries) {
    // Once the node has all the bytes, it may finish though its answer never arrives.
    const outcome = this.sent ? "If it was stored all the same, the list will show it." : "Nothing was stored.";
    if (error.name === "AbortError") {
      this.show(`Cancelled. ${outcome}`);
    } else if (error.reason === noAnswer && entries.length) {
      // A browser also reports a file that it cannot read as a broken connection.
      const unreadable = this.sent ? null : await checkReadable(entries).catch((failure) => failure);
      this.show(unreadable?.message ?? `The connection to the node broke off. ${outcome}`, { tone: "bad" });
    } else {
      this.show(error instanceof Failure ? error.message : "The browser could not read it.", { tone: "bad", detail: error.detail ?? error.message });
    }
    this.offer(...(error.final ? [] : [this.action("Try again", () => this.enqueue())]), this.action("Dismiss", () => this.dismiss()));
    say(`${this.label}: ${this.state.textContent}`);
  }
}

async function checkReadable(entries) {
  for (const { path, file } of entries) {
    try {
      await (file?.size ? file.slice(0, 1) : file)?.arrayBuffer();
    } catch {
      throw new Failure(`“${shown(path)}” has changed or cannot be read. Nothing was stored.`);
    }
  }
}

function showQueue() {
  $("uploads-card").hidden = !$("uploads").children.length;
  $("cancel-all").hidden = waiting.length < 2;
  setText("uploads-left", waiting.length ? `${waiting.length} to go. Keep this page open.` : "");
}

async function runQueue() {
  for (let listed = Date.now(); waiting.length;) {
    await waiting[0].run();
    waiting.shift();
    showQueue();
    if (!waiting.length || Date.now() - listed > 5000) {
      listed = Date.now();
      refreshFiles();
    }
  }
}

function addAll(uploads) {
  if (!uploads.length) return;
  for (const upload of uploads) upload.enqueue();
  uploads[0].row.scrollIntoView({ block: "nearest" });
  say(`Uploading ${uploads.length === 1 ? uploads[0].label : count(uploads.length, "item")}.`);
}

const fileUpload = (file) => new Upload(file.name, false, () => ({ entries: [{ path: file.name, file }], unreadable: [] }));

function dropped(item) {
  const entry = item.webkitGetAsEntry();
  return entry?.isDirectory ? new Upload(entry.name, true, (signal) => readDropped(entry, signal)) : fileUpload(item.getAsFile());
}

export function setUpUploads() {
  $("choose-files").onclick = () => $("file").click();
  $("choose-folder").onclick = () => $("folder").click();
  $("file").onchange = $("folder").onchange = ({ target }) => {
    const files = [...target.files];
    const folder = target === $("folder") && files[0]?.webkitRelativePath.split("/")[0];
    addAll(folder ? [new Upload(folder, true, () => readChosen(files))] : files.map(fileUpload));
    target.value = "";
  };
  $("cancel-all").onclick = () => {
    for (const upload of [...waiting].reverse()) upload.cancel();
    $("uploads-title").focus();
  };

  // The whole page takes a drop. Otherwise the browser would open a file that misses the zone, and leave the page.
  document.ondragover = (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    document.body.classList.add("dragging");
  };
  document.ondragleave = (event) => {
    if (!event.relatedTarget) document.body.classList.remove("dragging");
  };
  document.ondrop = (event) => {
    document.body.classList.remove("dragging");
    const items = [...event.dataTransfer.items].filter((item) => item.kind === "file");
    if (items.length) event.preventDefault();
    addAll(items.map(dropped));
  };
  // A picture that is dragged within the page counts as a file.
  document.ondragstart = (event) => !(event.target instanceof HTMLImageElement);
  window.onbeforeunload = (event) => {
    if (waiting.length) event.preventDefault();
  };
}
