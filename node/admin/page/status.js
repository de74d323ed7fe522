// Peers choose their names and reports, so all text goes in as text nodes, never as markup.

const $ = (id) => document.getElementById(id);

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

// setText leaves unchanged text alone, so that the user's selection in it survives a refresh.
function setText(id, text) {
  if ($(id).textContent !== text) $(id).textContent = text;
}

// redraw replaces a part of the page only if its data has changed, for the same reason.
const drawnFrom = new Map();
function redraw(id, data, draw) {
  const key = JSON.stringify(data);
  if (drawnFrom.get(id) !== key) $(id).replaceChildren(...draw());
  drawnFrom.set(id, key);
}

const count = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;

function size(bytes) {
  let unit = 0;
  for (; bytes >= 1023.5 && unit < 5; unit++) bytes /= 1024;
  return `${bytes < 100 ? Number(bytes.toPrecision(3)) : Math.round(bytes)} ${["B", "KiB", "MiB", "GiB", "TiB", "PiB"][unit]}`;
}

function duration(secs) {
  for (const [length, unit] of [[86400, "day"], [3600, "hour"], [60, "minute"]]) {
    if (secs >= 2 * length) return count(Math.round(secs / length), unit);
  }
  return count(Math.max(Math.round(secs), 0), "second");
}

function card(id, figure, part, note, noteID = `${id}-note`) {
  setText(id, figure);
  $(`${id}-bar`).value = Number.isFinite(part) ? part : 0;
  setText(noteID, note);
}

const tones = new Map([["active", "good"], ["syncing", "warn"], ["starting", "warn"], ["full", "warn"], ["forked", "bad"], ["no answer", "bad"]]);
const pillClass = (status) => `pill ${tones.get(status) ?? ""}`;

const palette = ["#0e8fab", "#f0a030", "#7c6fd6", "#4cae6a", "#e2666b", "#4a7fe0", "#c779c0", "#9aa83a"];
const colour = (i) => palette[i] ?? `oklch(${0.58 + 0.08 * (i % 3)} 0.12 ${(i * 137.5) % 360})`;
const label = (member) => member.name || `…${member.peerId.slice(-8)}`;

function reachability(node) {
  if (node.addrs.length && node.addrs.every((addr) => /^\/ip4\/127\.|^\/ip6\/::1\//.test(addr))) return "Reachable from this machine only";
  return {
    public: "Public: peers dial it directly",
    punched: "Behind NAT, with holes punched",
    relayed: "Behind NAT, through a relay",
  }[node.reachability] ?? "Reachability not known yet";
}

function standing(node, sui) {
  if (node.chain.fork) return "";
  if (node.status === "starting") return "The node is starting, and has not read the chain yet.";
  if (node.status === "candidate") {
    return sui
      ? "This node has no shards yet. After `walrusd register` and `walrusd stake`, it gets them with a later committee."
      : `This node has no shards yet. The founder, or another administrator, must run \`walrus admit ${node.peerId}\`; shards move when the epoch changes.`;
  }
  if (node.status !== "retired") return "";
  if (node.leavingShards) return "This node is retired. Keep it running until the new owners have confirmed all its blobs.";
  return node.setAside?.bytes ? "This node is retired, but has bytes set aside. Keep it running." : "This node is retired, and can be stopped.";
}

// The founder can bring an epoch forward, so the date is an estimate.
function expiry({ blobs, bytes, firstEpoch }, { network, expiryHorizon }) {
  const secs = (firstEpoch - network.epoch) * network.epochSecs - (network.changing ? 0 : network.elapsedSecs);
  const date = new Date(Date.now() + 1000 * secs).toLocaleString("en", { dateStyle: "medium", timeStyle: "short" });
  const when = `when epoch ${firstEpoch} begins, ${secs > 0 ? `about ${date}` : "which is due"}`;
  return `${count(blobs, "blob")} (${size(bytes)}) will expire within ${expiryHorizon} epochs, the first ${when}. ${network.expiryAdvice}.`;
}

// A notice has a heading, a text and whether it is grave.
function notices(overview) {
  const { node, network } = overview;
  const of = (who, findings) => (findings ?? []).map((f) =>
    ({ heading: `${who}: ${f.topic.toLowerCase()}`, text: f.bytes ? `${size(f.bytes)} ${f.text}` : f.text, grave: f.grave }));
  const unreadable = network?.assessment?.unreadable;
  return [
    { text: standing(node, overview.sui) },
    { heading: "Blobs are unreadable", text: unreadable && `${unreadable}. ${overview.unreadableAdvice}.`, grave: true },
    ...of("This node", overview.findings),
    ...(network?.members ?? []).flatMap((m) => (m.peerId === node.peerId ? [] : of(label(m), m.answer?.findings))),
    { heading: "Expiring", text: network && node.expiring?.blobs && expiry(node.expiring, overview) },
  ].filter((notice) => notice.text).sort((a, b) => Boolean(b.grave) - Boolean(a.grave));
}

function notify(all) {
  const most = 8;
  const shown = all.length > most ? [...all.slice(0, most), { text: `\`walrus health\` shows ${all.length - most} more.` }] : all;
  redraw("notices", shown, () => shown.map(({ heading, text, grave }) =>
    element("p", grave ? "notice bad" : "notice",
      heading ? element("strong", "", element("bdi", "", heading)) : "",
      ...text.split("`").map((part, i) => (i % 2 ? element("code", "", part) : part)))));
}

function showNode(overview) {
  const { node, network, status } = overview;
  document.title = `${node.name || "walrusd"} · ${status}`;
  setText("name", node.name || "walrusd");
  setText("status", status);
  $("status").className = pillClass(status);
  setText("peer", node.peerId);
  setText("join", `walrusd --join ${node.addrs[0] ?? "…"}`);
  setText("version", `walrusd ${node.version}`);
  notify(notices(overview));
  if (!network) return;

  card("shards", count(node.shards, "shard"), node.shards / network.shards, `${reachability(node)}\nUp for ${duration(node.uptimeSecs)}`, "reach");

  const left = network.epochSecs - network.elapsedSecs;
  const when = network.changing ? "Members are taking over their shards" : left > 0 ? `Ends in ${duration(left)}` : "Due to end";
  card("epoch", `${network.epoch}`, network.changing ? 0 : network.elapsedSecs / network.epochSecs, `${when}\nEpochs last ${duration(network.epochSecs)}`);

  const { storedBytes, freeBytes, capacity } = node.disk;
  const room = Math.min(capacity || Infinity, storedBytes + freeBytes);
  card("disk", size(storedBytes), storedBytes / room, `${count(node.blobs, "blob")}${node.setAside?.bytes ? `; ${size(node.setAside.bytes)} set aside` : ""}\n${capacity ? `Capacity ${size(capacity)}; ` : ""}${size(freeBytes)} free`);

  const { healedBlobs, healedBytes, damagedSlivers, scrubbedBytes } = node.healing;
  card("healing", node.missingBlobs ? `${count(node.missingBlobs, "blob")} to go` : "Up to date",
    node.missingBlobs ? healedBlobs / (healedBlobs + node.missingBlobs) : 1,
    [
      `${count(healedBlobs, "blob")} fetched (${size(healedBytes)})`,
      `${size(scrubbedBytes)} scrubbed, ${damagedSlivers} damaged`,
      node.leavingShards && `Handing over ${count(node.leavingShards, "shard")}`,
    ].filter(Boolean).join("\n"));
}

function svg(tag, attributes, ...children) {
  const made = document.createElementNS($("map").namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

// Shards run down each column, so that a member's range is a block.
function showMap({ shards, members, assessment }) {
  const rows = Math.max(Math.round(Math.sqrt(shards / 3.9)), 1);
  const isDown = (member) => Boolean(member.answer?.error);
  $("map").setAttribute("viewBox", `0 0 ${Math.ceil(shards / rows)} ${rows}`);
  redraw("map", members.map((m) => [m.name, m.shards, isDown(m)]), () => members.map((member, i) =>
    svg("g", { fill: colour(i), class: isDown(member) ? "down" : "" },
      svg("title", {}, `${label(member)}: ${count(member.shards.length, "shard")}`),
      ...member.shards.map((shard) => svg("rect", { x: Math.floor(shard / rows), y: shard % rows, width: 0.86, height: 0.86, rx: 0.2 })))));

  setText("map-note", assessment ? `${assessment.answeringShards} of ${shards} shards answer.` : "Asking the members…");
  showMargin("reads", "Reads", assessment?.reads);
  showMargin("writes", "Writes", assessment?.writes);
  setText("voters", assessment?.voting ? `Voters: ${assessment.voting.text}.` : "");
}

function showMargin(id, name, margin) {
  setText(id, margin ? [`${name} ${margin.text}.`, ...(margin.why ?? []).map((why) => `– ${why}`)].join("\n") : "");
  $(id).className = `note ${margin?.shards < margin?.needed ? "bad" : margin?.why ? "warn" : ""}`;
}

function memberRow(member, i, self) {
  const { answer } = member;
  const swatch = element("span", "swatch");
  if (member.shards.length) swatch.style.background = colour(i);
  const status = !answer ? "asking" : answer.error ? "no answer" : answer.status;
  const pill = element("span", pillClass(status), status);
  pill.title = answer?.error ?? "";
  const told = answer && !answer.error;
  return element("tr", "",
    element("td", "", swatch, element("bdi", "", label(member)), element("span", "self", member.peerId === self ? "this node" : "")),
    element("td", "", element("code", "", member.peerId)),
    element("td", "", pill),
    element("td", "", told && answer.reachability !== "unknown" ? answer.reachability : "–"),
    element("td", "number", `${member.shards.length}`),
    element("td", "number", told ? size(answer.storedBytes) : "–"),
    element("td", "number", told && answer.setAsideBytes ? size(answer.setAsideBytes) : "–"),
    element("td", "number", told ? `${answer.missingBlobs}` : "–"));
}

let network = null;

const keeping = () => Boolean(network?.canKeep) && $("keep").checked;

function showLifetime() {
  $("keep-field").hidden = !network?.canKeep;
  $("epochs-field").hidden = keeping();
  const epochs = $("epochs").valueAsNumber;
  setText("lifetime", network && epochs > 0 ? `epochs (${duration(epochs * network.epochSecs)})` : "epochs");
}

async function refresh() {
  let pause = 2000;
  try {
    if (document.hidden && network) return;
    const reply = await fetch("page/overview", { signal: AbortSignal.timeout(10000) });
    const overview = await reply.json();
    if (overview.network && !network) {
      $("epochs").max = overview.network.maxEpochsAhead;
      $("epochs").value = overview.sui ? 1 : overview.network.maxEpochsAhead; // on Sui each epoch costs money
    }
    network = overview.network;
    document.body.classList.remove("stale");
    showNode(overview);
    if (!network) return;
    showMap(network);
    redraw("members", network.members, () => network.members.map((member, i) => memberRow(member, i, overview.node.peerId)));
    showLifetime();
    if (network.members.some((member) => !member.answer)) pause = 400;
  } catch {
    document.body.classList.add("stale");
    setText("status", "no answer");
    $("status").className = pillClass("no answer");
    notify([{ text: "The node does not answer. This page shows what it last said, and keeps trying." }]);
  } finally {
    setTimeout(refresh, pause);
  }
}

// put uses XMLHttpRequest, because fetch does not report an upload's progress.
function put(body, onProgress) {
  return new Promise((resolve, reject) => {
    const request = new XMLHttpRequest();
    request.open("PUT", keeping() ? "v1/blobs?keep=true" : `v1/blobs?epochs=${encodeURIComponent($("epochs").value)}`);
    if ($("token").value) request.setRequestHeader("Authorization", `Bearer ${$("token").value.trim()}`);
    request.upload.onprogress = (event) => onProgress(event.loaded / event.total);
    request.onerror = () => {
      // A browser that is still sending may report the gateway's refusal as a network error.
      $("token-field").hidden = false;
      reject(new Error("The upload broke off: the node is down or wants a token, or this is a folder."));
    };
    request.onload = () => {
      const json = request.getResponseHeader("Content-Type") === "application/json" ? JSON.parse(request.responseText) : null;
      if (request.status === 200) return resolve(json);
      if (request.status === 401) $("token-field").hidden = false;
      reject(new Error(json?.error.message ?? request.responseText));
    };
    request.send(body);
  });
}

async function store(file, state) {
  try {
    if (!network) throw new Error("The node is not ready.");
    if (file.size > network.maxBlobSize) throw new Error(`Too large: this network takes at most ${size(network.maxBlobSize)}.`);
    const reply = await put(file, (part) => { state.textContent = part < 1 ? `sending, ${Math.floor(100 * part)}%` : "encoding and storing…"; });
    const object = reply.newlyCreated?.blobObject;
    const end = object?.storage.endEpoch ?? reply.alreadyCertified.endEpoch;
    const link = element("a", "");
    link.href = `v1/blobs/${object?.blobId ?? reply.alreadyCertified.blobId}`;
    link.download = file.name;
    link.textContent = link.href;
    state.before(link);
    state.textContent = `${size(file.size)}; ${(object ?? reply.alreadyCertified).kept ? "kept until it is deleted" : `expires when epoch ${end} begins`}`;
  } catch (error) {
    state.className = "note bad";
    state.textContent = error.message;
  }
}

// Files go one at a time.
let queue = Promise.resolve();
function storeAll(files) {
  for (const file of files) {
    const state = element("span", "note", "waiting");
    $("uploads").prepend(element("li", "", element("bdi", "", file.name), state));
    $("uploads-card").hidden = false;
    queue = queue.then(() => store(file, state));
  }
}

$("epochs").oninput = $("keep").onchange = showLifetime;
$("file").onchange = () => {
  storeAll([...$("file").files]);
  $("file").value = "";
};
$("drop").ondragenter = $("drop").ondragover = () => $("drop").classList.add("over");
$("drop").ondragleave = () => $("drop").classList.remove("over");
$("drop").ondrop = (event) => {
  $("drop").classList.remove("over");
  storeAll([...event.dataTransfer.files]);
};
// Without this, the browser would open a file that is dropped beside the drop zone, and leave the page.
document.ondragover = document.ondrop = (event) => event.preventDefault();

refresh();
