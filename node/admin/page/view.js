// What all parts of the page draw with. Names and reports come from others, so all text goes in as text nodes, never as markup.

export const $ = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

// setText leaves unchanged text alone, so that the user's selection in it survives a refresh.
export function setText(id, text) {
  if ($(id).textContent !== text) $(id).textContent = text;
}

// redraw replaces a part of the page only if its data has changed, for the same reason.
const drawnFrom = new Map();
export function redraw(id, data, draw) {
  const key = JSON.stringify(data);
  if (drawnFrom.get(id) !== key) $(id).replaceChildren(...draw());
  drawnFrom.set(id, key);
}

export const count = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;

export function size(bytes) {
  let unit = 0;
  for (; bytes >= 1023.5 && unit < 5; unit++) bytes /= 1024;
  return `${bytes < 100 ? Number(bytes.toPrecision(3)) : Math.round(bytes)} ${["B", "KiB", "MiB", "GiB", "TiB", "PiB"][unit]}`;
}

export function duration(secs) {
  for (const [length, unit] of [[86400, "day"], [3600, "hour"], [60, "minute"]]) {
    if (secs >= 2 * length) return count(Math.round(secs / length), unit);
  }
  return count(Math.max(Math.round(secs), 0), "second");
}

export function date(time) {
  const near = Math.abs(time - Date.now()) < 2 * 86400e3;
  return new Date(time).toLocaleString("en", { dateStyle: "medium", timeStyle: near ? "short" : undefined });
}

// shown replaces the characters that could hide or reorder a part of a name, such as its real extension.
export const shown = (name) => name.replace(/[\p{Cc}\u2028-\u202e\u2066-\u2069]/gu, "\ufffd");

export function svg(tag, attributes, ...children) {
  const made = document.createElementNS($("icons").namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

export const icon = (name) => svg("svg", { class: `icon ${name}`, "aria-hidden": "true" }, svg("use", { href: `#icon-${name}` }));

// button tells a screen reader its subject too, since every row has the same buttons.
export function button(text, subject, onclick, className = "") {
  return Object.assign(element("button", className, text), { type: "button", ariaLabel: `${text}: ${subject}`, onclick });
}

// say shows a sentence for a while, and has a screen reader speak it.
let unsay;
export function say(text) {
  $("said").replaceChildren(element("p", "", text));
  clearTimeout(unsay);
  unsay = setTimeout(() => $("said").replaceChildren(), 4000 + 50 * text.length);
}

// ask resolves to whether the user agrees. The focus starts on the button that changes nothing.
export function ask({ title, text, field, yes, no = "Cancel", dangerous }) {
  setText("ask-title", title);
  setText("ask-text", text);
  setText("ask-yes", yes ?? "");
  setText("ask-no", no);
  $("ask-field").replaceChildren(field ?? "");
  Object.assign($("ask-yes"), { hidden: !yes, className: dangerous ? "primary danger" : "primary" });
  $("ask-no").onclick = () => $("ask").close();
  $("ask").returnValue = "";
  $("ask").showModal();
  return new Promise((resolve) => { $("ask").onclose = () => resolve($("ask").returnValue === "yes"); });
}
