// The fleet as a grid by rack. Each machine keeps its element, so that a change costs one cell.

import { empty, fill, h, heading, link, meter, number, title } from "./dom.js";

const STATES = ["IN_SERVICE", "READY", "PROVISIONING", "MAINTENANCE", "FACTORY_READY", "RMA", "RETIRED"];
const TROUBLES = {
  NeedsIntervention: ["FAILED", "intervention needed"],
  IdentityConflict: ["FAILED", "same identity as another"],
  Degraded: ["MAINTENANCE", "degraded"],
  NotErased: ["MAINTENANCE", "not erased since a hand-over"],
  BMCReachable: ["MAINTENANCE", "BMC unreachable"],
  Reachable: ["MAINTENANCE", "SSH unreachable"],
};
// A run restarts its machine, and the others are meant to be off.
const MAY_BE_SILENT = ["PROVISIONING", "RMA", "RETIRED"];
const MOST_NAMED = 150;
const naturally = new Intl.Collator("en", { numeric: true }).compare;

function isTrouble(condition, { phase, switched_off }) {
  if (condition.type === "Reachable" && switched_off) return false;
  if (condition.type.endsWith("Reachable")) return !condition.status && !MAY_BE_SILENT.includes(phase);
  return condition.status && condition.type in TROUBLES;
}

function summarize({ machine_id: id, labels, spec, status, updated_at }) {
  return {
    id, state: status.effective_state, off: status.power_state === "OFF", updated: Date.parse(updated_at),
    rack: labels.rack || spec.location.replace(/[/ -]u\d+$/i, ""),
    troubles: status.conditions.filter((c) => isTrouble(c, status)).map((c) => c.type),
    text: [id, spec.hostname, spec.serial, spec.location, spec.ip, ...spec.mac_addresses, ...Object.values(labels)].join("\n").toLowerCase(),
  };
}

export async function fleet(root, page, _, query) {
  const machines = new Map(), racks = new Map();
  let state = query.get("state") ?? "", passed = null, moved = true, loaded = false;

  const search = h("input", { type: "search", "aria-label": "Filter", value: query.get("filter") ?? "", placeholder: "Search, or filter as in labels.role=worker", oninput: () => refilter() });
  const [banners, counts, bar, problem, none] = [h("div"), h("div.counts"), h("div"), h("p.error", { role: "alert" }), h("div")];
  const grid = h("div.racks", { onkeydown: walk, role: "group", "aria-label": "Machines; the arrow keys move among them" });
  fill(root, heading("Fleet", "", search), problem, banners, counts, bar, grid, none);

  function take(machine) {
    const next = summarize(machine), old = machines.get(next.id);
    if (old?.updated > next.updated) return;
    next.cell = old?.cell ?? h("a", { href: `#/machines/${next.id}`, tabindex: -1 }, next.id);
    next.cell.className = ["cell", next.state, ...next.troubles].join(" ");
    next.cell.classList.toggle("troubled", next.troubles.length > 0);
    next.cell.classList.toggle("off", next.off);
    const notes = [...(next.off ? ["powered off"] : []), ...next.troubles.map((t) => TROUBLES[t][1])];
    next.cell.title = next.cell.ariaLabel = [`${next.id}: ${title(next.state)}`, ...notes].join(", ");
    moved ||= old?.rack !== next.rack;
    machines.set(next.id, next);
  }

  function arrange() {
    racks.clear();
    const byRack = Map.groupBy(machines.values(), (m) => m.rack);
    fill(grid, [...byRack.keys()].sort((a, b) => !a - !b || naturally(a, b)).map((name) => {
      const count = h("span.muted"), cells = h("div.cells");
      for (const m of byRack.get(name).sort((a, b) => naturally(a.id, b.id))) cells.append(m.cell);
      racks.set(name, { count, node: h(byRack.get(name).length > 200 ? "section.rack.wide" : "section.rack", h("h2", name || "No rack", count), cells) });
      return racks.get(name).node;
    }));
    moved = false;
  }

  const draw = page.throttled(() => {
    if (moved) arrange();
    const text = search.value.trim().toLowerCase(), tally = {}, inRack = new Map();
    let matching = 0, first;
    for (const m of machines.values()) {
      const matches = passed ? passed.has(m.id) : m.text.includes(text);
      const shown = matches && (!state || m.state === state || m.troubles.includes(state));
      if (matches) tally[m.state] = (tally[m.state] ?? 0) + 1, matching++;
      if (shown) inRack.set(m.rack, (inRack.get(m.rack) ?? 0) + 1), (first ??= m.cell);
      if (m.cell.hidden === shown) m.cell.hidden = !shown;
    }
    for (const [name, rack] of racks) {
      rack.node.hidden = !inRack.has(name);
      rack.count.textContent = number(inRack.get(name) ?? 0);
    }
    if (first && !grid.querySelector(".cell[tabindex='0']:not([hidden])")) rove(grid, first);
    grid.classList.toggle("named", [...inRack.values()].reduce((a, b) => a + b, 0) <= MOST_NAMED);

    const pick = (value) => ({ "aria-pressed": String(state === value), onclick: () => ((state = state === value ? "" : value), refilter()) });
    fill(counts, h("button", pick(""), h("b", number(matching)), h("span", "All")),
      STATES.map((s) => h(`button.${s}`, pick(s), h("b", number(tally[s] ?? 0)), h("span.dot", title(s)))));
    fill(bar, meter(STATES.map((s) => [s, tally[s]]), "The share of each state"));
    fill(banners, Object.entries(TROUBLES).map(([type, [colour, text]]) => {
      const ids = [...machines.values()].filter((m) => m.troubles.includes(type) && m.state !== "RETIRED").map((m) => m.id).sort(naturally);
      return ids.length > 0 && h(`p.banner.${colour}`, h("b", `${number(ids.length)} ${ids.length > 1 ? "machines" : "machine"}: ${text}`),
        ids.slice(0, 6).map((id) => link("machines", id)), h("button.quiet", pick(type), state === type ? "Show all" : "Show only these"));
    }));
    fill(none, loaded && !first && empty(machines.size ? "No machine matches." : "There is no machine yet. Add some with: metalrun machine import FILE"));
  });

  // Plain text is searched for here. A filter is the server's to judge.
  const isFilter = () => /[=<>]|:\*/.test(search.value);
  const askServer = page.throttled(async () => {
    const ids = new Set(), asked = search.value;
    let message = "";
    try {
      if (isFilter()) for await (const some of page.pages("machines", "machines", asked)) some.forEach((m) => ids.add(m.machine_id));
    } catch (error) {
      if (error.status !== 400) throw error;
      message = error.message;
    }
    passed = isFilter() ? ids : null;
    fill(problem, message);
    draw();
  }, 1000);
  function refilter() {
    history.replaceState(null, "", `#/?${new URLSearchParams(Object.entries({ filter: search.value, state }).filter(([, value]) => value))}`);
    if (passed || isFilter()) askServer();
    draw();
  }

  await page.stream("events:watch", { filter: "type=machine.*" }, (event) => {
    if (event.machine) take(event.machine);
    (passed ? askServer : draw)();
  });
  if (isFilter()) askServer();
  for await (const some of page.pages("machines", "machines")) {
    some.forEach(take);
    draw();
  }
  loaded = true;
  draw();
}

// rove makes a cell the grid's one stop for the Tab key.
function rove(grid, cell) {
  grid.querySelector(".cell[tabindex='0']")?.setAttribute("tabindex", -1);
  cell.tabIndex = 0;
}

// walk moves by one machine with left and right, and by one rack with up and down.
function walk(event) {
  const cells = [...event.currentTarget.querySelectorAll(".cell:not([hidden])")], at = cells.indexOf(event.target);
  const elsewhere = (cell) => cell.parentNode !== event.target.parentNode;
  const next = {
    ArrowLeft: cells[at - 1], ArrowRight: cells[at + 1], Home: cells[0], End: cells.at(-1),
    ArrowDown: cells.slice(at).find(elsewhere), ArrowUp: cells.slice(0, at).findLast(elsewhere)?.parentNode.querySelector(".cell:not([hidden])"),
  }[event.key];
  if (!next || event.altKey) return;
  event.preventDefault();
  rove(event.currentTarget, next);
  next.focus();
}
