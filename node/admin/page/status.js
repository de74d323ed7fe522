// The operator's part of the page: this node, and the members of its network.

import { get } from "./api.js";
import { $, count, duration, element, redraw, setText, size, svg } from "./view.js";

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
  showStatus(status);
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

// Shards run down each column, so that a member's range is a block.
function showMap({ shards, members, assessment }) {
  const rows = Math.max(Math.round(Math.sqrt(shards / 10)), 1);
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

function showStatus(status) {
  setText("status", status);
  $("status").className = pillClass(status);
}

let network = null;

// watchNode shows the node, again and again.
export async function watchNode() {
  let pause = 2000;
  try {
    if (document.hidden && network) return;
    const overview = await get("page/overview");
    network = overview.network;
    $("node").hidden = false;
    $("node").classList.remove("stale");
    showNode(overview);
    if (!network) return;
    showMap(network);
    redraw("members", network.members, () => network.members.map((member, i) => memberRow(member, i, overview.node.peerId)));
    if (network.members.some((member) => !member.answer)) pause = 400;
  } catch (error) {
    $("node").hidden ||= Boolean(error.refused);
    $("node").classList.add("stale");
    showStatus(error.refused ? "locked" : "no answer");
    notify(error.refused ? [] : [{ text: "The node does not answer. This page shows what it last said, and keeps trying." }]);
  } finally {
    setTimeout(watchNode, pause);
  }
}
