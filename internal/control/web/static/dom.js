// The parts that pages are made of. Everything goes in as nodes or text, and never as markup.

import { formatName } from "./format.js";

const SVG_NAMESPACE = "http://www.w3.org/2000/svg";
const SVG_TAGS = new Set(["svg", "rect", "line", "text", "title"]);
const TIME_FORMAT = {
  month: "short",
  day: "numeric",
  hour: "2-digit",
  minute: "2-digit",
  second: "2-digit",
  hourCycle: "h23",
};

// h("a.cell.READY", {href}, "text") makes an element. Attributes are optional; "on…" ones are listeners.
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const node = SVG_TAGS.has(tag) ? document.createElementNS(SVG_NAMESPACE, tag) : document.createElement(tag);
  node.classList.add(...classes);
  if (children[0]?.constructor === Object) {
    const attributes = children.shift();
    setAttributes(node, attributes);
  }
  fill(node, children);
  return node;
}

function setAttributes(node, attributes) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) {
      node.addEventListener(name.slice(2), value);
    } else if (value !== false && value !== undefined) {
      node.setAttribute(name, value);
    }
  }
}

// fill replaces a node's children. They may be in arrays, and those that are false, empty or missing are left out.
// A control with the same text keeps the keyboard's focus.
export function fill(node, ...children) {
  const focused = document.activeElement;
  const hadFocus = node !== focused && node.contains(focused);
  const present = children.flat(Infinity).filter((child) => child || child === 0);
  node.replaceChildren(...present);
  if (hadFocus) {
    const candidates = [...node.querySelectorAll(focused.tagName)];
    const successor = candidates.find((other) => other.textContent === focused.textContent);
    successor?.focus({ preventScroll: true });
  }
}

export function badge(state) {
  return h(`span.badge.${state}`, formatName(state));
}

// link leads to the page of a machine, run or rollout. With no id it is nothing.
export function link(kind, id) {
  if (!id) {
    return "";
  }
  return h("a", { href: `#/${kind}/${encodeURIComponent(id)}` }, id);
}

export function card(name, ...body) {
  return h("section.card", h("h2", name), body);
}

export function emptyNote(text) {
  return h("p.empty", text);
}

export function heading(name, state, ...actions) {
  return h("div.heading", h("h1", name), state && badge(state), h("div.actions", actions));
}

export function timestamp(time) {
  if (!time) {
    return "";
  }
  return h("time", { datetime: time }, new Date(time).toLocaleString([], TIME_FORMAT));
}

export function table(headings, rows, whenEmpty) {
  if (rows.length === 0) {
    return emptyNote(whenEmpty);
  }
  const headCells = headings.map((name) => h("th", { scope: "col" }, name));
  const head = h("thead", h("tr", headCells));
  const body = h("tbody", rows.map(tableRow));
  return h("div.scroll", h("table", head, body));
}

function tableRow(values) {
  const cells = values.map((value) => h("td", value));
  return h("tr", cells);
}

// facts lists the entries of an object that have a value.
export function facts(entries) {
  const known = Object.entries(entries).filter(([, value]) => value && value.length !== 0);
  const terms = known.map(([name, value]) => [h("dt", name), h("dd", value)]);
  return h("dl", terms);
}

// meter is a bar split by [state, count] pairs.
export function meter(parts, label) {
  const segments = [];
  for (const [state, count] of parts) {
    if (count) {
      const segment = h(`span.${state}`);
      segment.style.flexGrow = count;
      segments.push(segment);
    }
  }
  return h("div.meter", { role: "img", "aria-label": label }, segments);
}

// confirm asks in a dialog, and stays open to show the error of an action that fails.
// Its button works only while ready() holds, which is asked again after each input.
export function confirm({ question, body, verb, danger, ready = () => true, act }) {
  const error = h("p.error", { role: "alert" });
  const goButton = h(danger ? "button.danger" : "button.primary", verb);
  const backButton = h("button", { type: "button", onclick: () => dialog.close() }, "Back");
  const enableIfReady = () => {
    goButton.disabled = !ready();
  };
  const submit = async (event) => {
    event.preventDefault();
    goButton.disabled = true;
    try {
      await act();
      dialog.close();
    } catch (failure) {
      fill(error, failure.message);
      enableIfReady();
    }
  };
  const buttons = h("div.actions", backButton, goButton);
  const form = h("form", { onsubmit: submit, oninput: enableIfReady }, h("h2", question), body, error, buttons);
  const dialog = h("dialog", { "aria-label": question, onclose: () => dialog.remove() }, form);
  enableIfReady();
  document.body.append(dialog);
  dialog.showModal();
}
