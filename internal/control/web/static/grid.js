// Machines as a grid by rack. Each machine keeps its element, so that a change costs one cell.

import { fill, h } from "./dom.js";
import { formatName, formatNumber } from "./format.js";
import { summarize, TROUBLES } from "./summary.js";

// Cells show their machines' names while there are at most this many.
const MOST_NAMED = 150;
const MOST_IN_NARROW_RACK = 200;
const SHOWN_CELL = ".cell:not([hidden])";

// naturalOrder puts "m-2" before "m-10".
export const naturalOrder = new Intl.Collator("en", { numeric: true }).compare;

export class Grid {
  // machines has a summary of each, with its cell, by id.
  machines = new Map();
  node = h("div.racks", {
    onkeydown: moveFocus,
    role: "group",
    "aria-label": "Machines; the arrow keys move among them",
  });

  #racks = new Map();
  #needsArranging = true;

  // update takes in a machine, unless a newer state of it is known.
  update(machine) {
    const next = summarize(machine);
    const old = this.machines.get(next.id);
    if (old && old.updated > next.updated) {
      return;
    }
    next.cell = old?.cell ?? h("a", { href: `#/machines/${next.id}`, tabindex: -1 }, next.id);
    paintCell(next);
    if (old?.rack !== next.rack) {
      this.#needsArranging = true;
    }
    this.machines.set(next.id, next);
  }

  // showOnly hides the machines that fail a test, and the racks that this leaves empty. It returns how many are shown.
  showOnly(test) {
    if (this.#needsArranging) {
      this.#arrange();
    }
    const shownByRack = new Map();
    const shownCells = [];
    for (const machine of this.machines.values()) {
      const hidden = !test(machine);
      if (machine.cell.hidden !== hidden) {
        machine.cell.hidden = hidden;
      }
      if (!hidden) {
        shownByRack.set(machine.rack, (shownByRack.get(machine.rack) ?? 0) + 1);
        shownCells.push(machine.cell);
      }
    }
    for (const [name, rack] of this.#racks) {
      rack.node.hidden = !shownByRack.has(name);
      rack.count.textContent = formatNumber(shownByRack.get(name) ?? 0);
    }
    if (shownCells.length > 0 && !this.node.querySelector(`${SHOWN_CELL}[tabindex='0']`)) {
      setTabStop(this.node, shownCells[0]);
    }
    this.node.classList.toggle("named", shownCells.length <= MOST_NAMED);
    return shownCells.length;
  }

  #arrange() {
    const byRack = Map.groupBy(this.machines.values(), (machine) => machine.rack);
    const nodes = [];
    this.#racks.clear();
    for (const name of [...byRack.keys()].sort(rackOrder)) {
      const rack = makeRack(name, byRack.get(name));
      this.#racks.set(name, rack);
      nodes.push(rack.node);
    }
    fill(this.node, nodes);
    this.#needsArranging = false;
  }
}

// rackOrder puts the machines with no rack last.
function rackOrder(a, b) {
  if (a === "") {
    return 1;
  }
  if (b === "") {
    return -1;
  }
  return naturalOrder(a, b);
}

function makeRack(name, machines) {
  const cells = h("div.cells");
  machines.sort((a, b) => naturalOrder(a.id, b.id));
  for (const machine of machines) {
    cells.append(machine.cell);
  }
  const count = h("span.muted");
  const selector = machines.length > MOST_IN_NARROW_RACK ? "section.rack.wide" : "section.rack";
  const node = h(selector, h("h2", name || "No rack", count), cells);
  return { count, node };
}

function paintCell({ cell, id, state, off, troubles }) {
  cell.className = ["cell", state, ...troubles].join(" ");
  cell.classList.toggle("troubled", troubles.length > 0);
  cell.classList.toggle("off", off);

  const notes = [`${id}: ${formatName(state)}`];
  if (off) {
    notes.push("powered off");
  }
  for (const type of troubles) {
    notes.push(TROUBLES[type].text);
  }
  const label = notes.join(", ");
  cell.ariaLabel = label;
  cell.title = label;
}

// setTabStop makes a cell the grid's one stop for the Tab key.
function setTabStop(grid, cell) {
  grid.querySelector(".cell[tabindex='0']")?.setAttribute("tabindex", -1);
  cell.tabIndex = 0;
}

function moveFocus(event) {
  const grid = event.currentTarget;
  const next = cellForKey(grid, event.target, event.key);
  if (!next || event.altKey) {
    return;
  }
  event.preventDefault();
  setTabStop(grid, next);
  next.focus();
}

// cellForKey moves by one machine with left and right, and by one rack with up and down.
function cellForKey(grid, current, key) {
  const cells = [...grid.querySelectorAll(SHOWN_CELL)];
  const at = cells.indexOf(current);
  const inOtherRack = (cell) => cell.parentNode !== current.parentNode;
  switch (key) {
    case "ArrowLeft":
      return cells[at - 1];
    case "ArrowRight":
      return cells[at + 1];
    case "Home":
      return cells[0];
    case "End":
      return cells.at(-1);
    case "ArrowDown":
      return cells.slice(at).find(inOtherRack);
    case "ArrowUp": {
      const lastOfRackBefore = cells.slice(0, at).findLast(inOtherRack);
      return lastOfRackBefore?.parentNode.querySelector(SHOWN_CELL);
    }
    default:
      return undefined;
  }
}
