// The parts that pages are made of. Everything goes in as nodes or text, and never as markup.

const SVG = new Set(["svg", "rect", "line", "text", "title"]);

// h("a.cell.READY", {href}, "text") makes an element. Attributes are optional; "on…" ones are listeners.
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const node = SVG.has(tag) ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  node.classList.add(...classes);
  if (children[0]?.constructor === Object) {
    for (const [name, value] of Object.entries(children.shift())) {
      if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
      else if (value !== false && value !== undefined) node.setAttribute(name, value);
    }
  }
  return fill(node, children);
}

// fill replaces a node's children. A control with the same text keeps the keyboard's focus.
export function fill(node, ...children) {
  const focused = node !== document.activeElement && node.contains(document.activeElement) && document.activeElement;
  node.replaceChildren(...children.flat(Infinity).filter((child) => child || child === 0));
  if (focused) {
    [...node.querySelectorAll(focused.tagName)].find((other) => other.textContent === focused.textContent)?.focus({ preventScroll: true });
  }
  return node;
}

export const words = (name) => name[0] + name.slice(1).toLowerCase().replaceAll("_", " ");
export const title = (name) => (name === "RMA" ? name : words(name));
export const number = (n) => Number(n).toLocaleString("en");
export const badge = (state) => h(`span.badge.${state}`, title(state));
export const link = (kind, id) => id && h("a", { href: `#/${kind}/${encodeURIComponent(id)}` }, id);
export const card = (name, ...body) => h("section.card", h("h2", name), body);
export const empty = (text) => h("p.empty", text);
export const heading = (name, state, ...actions) => h("div.heading", h("h1", name), state && badge(state), h("div.actions", actions));

export function when(time) {
  return time && h("time", { datetime: time }, new Date(time).toLocaleString([], { month: "short", day: "numeric", hour: "2-digit", minute: "2-digit", second: "2-digit", hourCycle: "h23" }));
}

export function took(from, to) {
  if (!from) return "";
  const seconds = Math.max(((to ? new Date(to) : Date.now()) - new Date(from)) / 1000, 0);
  if (seconds < 60) return `${seconds.toFixed(seconds < 10 ? 1 : 0)} s`;
  const minutes = Math.floor(seconds / 60);
  return minutes < 60 ? `${minutes} min ${Math.floor(seconds % 60)} s` : `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}

export function table(headings, rows, whenEmpty) {
  if (!rows.length) return empty(whenEmpty);
  return h("div.scroll", h("table", h("thead", h("tr", headings.map((name) => h("th", { scope: "col" }, name)))),
    h("tbody", rows.map((cells) => h("tr", cells.map((cell) => h("td", cell)))))));
}

// facts lists the entries of an object that have a value.
export function facts(entries) {
  return h("dl", Object.entries(entries).filter(([, value]) => value && value.length !== 0).map(([name, value]) => [h("dt", name), h("dd", value)]));
}

// meter is a bar split by [state, count] pairs.
export function meter(parts, label) {
  return h("div.meter", { role: "img", "aria-label": label }, parts.filter(([, count]) => count).map(([state, count]) => {
    const part = h(`span.${state}`);
    part.style.flexGrow = count;
    return part;
  }));
}

// confirm asks in a dialog, and stays open to show the error of an action that fails.
export function confirm({ question, body, verb, danger, ready = () => true, act }) {
  const error = h("p.error", { role: "alert" });
  const go = h(danger ? "button.danger" : "button.primary", verb);
  const submit = async (event) => {
    event.preventDefault();
    go.disabled = true;
    try {
      await act();
      dialog.close();
    } catch (failure) {
      fill(error, failure.message);
      go.disabled = !ready();
    }
  };
  const dialog = h("dialog", { "aria-label": question, onclose: () => dialog.remove() },
    h("form", { onsubmit: submit, oninput: () => (go.disabled = !ready()) }, h("h2", question), body, error,
      h("div.actions", h("button", { type: "button", onclick: () => dialog.close() }, "Back"), go)));
  go.disabled = !ready();
  document.body.append(dialog);
  dialog.showModal();
  return dialog;
}
