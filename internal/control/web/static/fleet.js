// The fleet: its grid, with a search, counts by state, and a banner for each kind of trouble.

import { emptyNote, fill, h, heading, link, meter } from "./dom.js";
import { formatName, formatNumber } from "./format.js";
import { Grid, naturalOrder } from "./grid.js";
import { TROUBLES } from "./summary.js";

const STATES = ["IN_SERVICE", "READY", "PROVISIONING", "MAINTENANCE", "FACTORY_READY", "RMA", "RETIRED"];
const MOST_IN_BANNER = 6;

export async function fleetPage(root, page, _id, query) {
  const fleet = new Fleet(root, page, query);
  await fleet.load();
}

class Fleet {
  #page;
  #grid = new Grid();
  #search;
  #problem = h("p.error", { role: "alert" });
  #banners = h("div");
  #counts = h("div.counts");
  #bar = h("div");
  #note = h("div");

  // selected is the state or the trouble whose machines alone are shown, or empty for all.
  #selected;
  // filteredIDs has the machines that pass the filter, or is null while the search is plain text.
  #filteredIDs = null;
  #loaded = false;

  #drawSoon;
  #askServerSoon;

  constructor(root, page, query) {
    this.#page = page;
    this.#selected = query.get("state") ?? "";
    this.#search = h("input", {
      type: "search",
      "aria-label": "Filter",
      value: query.get("filter") ?? "",
      placeholder: "Search, or filter as in labels.role=worker",
      oninput: () => this.#refilter(),
    });
    this.#drawSoon = page.throttled(() => this.#draw());
    this.#askServerSoon = page.throttled(() => this.#askServer(), 1000);
    const top = heading("Fleet", "", this.#search);
    fill(root, top, this.#problem, this.#banners, this.#counts, this.#bar, this.#grid.node, this.#note);
  }

  // load watches before it lists, so that no change falls between the two.
  async load() {
    await this.#page.stream("events:watch", { filter: "type=machine.*" }, (event) => this.#onEvent(event));
    if (this.#isFilter()) {
      this.#askServerSoon();
    }
    for await (const machines of this.#page.list("machines", "machines")) {
      for (const machine of machines) {
        this.#grid.update(machine);
      }
      this.#drawSoon();
    }
    this.#loaded = true;
    this.#drawSoon();
  }

  #onEvent(event) {
    if (event.machine) {
      this.#grid.update(event.machine);
    }
    if (this.#filteredIDs) {
      this.#askServerSoon();
    } else {
      this.#drawSoon();
    }
  }

  // Plain text is searched for here. A filter is the server's to judge.
  #isFilter() {
    return /[=<>]|:\*/.test(this.#search.value);
  }

  async #askServer() {
    const ids = new Set();
    let refusal = "";
    try {
      if (this.#isFilter()) {
        await this.#listIDs(this.#search.value, ids);
      }
    } catch (error) {
      if (error.status !== 400) {
        throw error;
      }
      refusal = error.message;
    }
    // The search may have changed meanwhile.
    this.#filteredIDs = this.#isFilter() ? ids : null;
    fill(this.#problem, refusal);
    this.#drawSoon();
  }

  async #listIDs(filter, into) {
    for await (const machines of this.#page.list("machines", "machines", filter)) {
      for (const machine of machines) {
        into.add(machine.machine_id);
      }
    }
  }

  // refilter follows a change of the search or the selection, and keeps both in the address.
  #refilter() {
    const query = new URLSearchParams();
    if (this.#search.value) {
      query.set("filter", this.#search.value);
    }
    if (this.#selected) {
      query.set("state", this.#selected);
    }
    history.replaceState(null, "", `#/?${query}`);
    if (this.#filteredIDs || this.#isFilter()) {
      this.#askServerSoon();
    }
    this.#drawSoon();
  }

  #draw() {
    const text = this.#search.value.trim().toLowerCase();
    const matches = (machine) => {
      if (this.#filteredIDs) {
        return this.#filteredIDs.has(machine.id);
      }
      return machine.searchText.includes(text);
    };
    const shown = this.#grid.showOnly((machine) => matches(machine) && this.#isSelected(machine));
    const machines = [...this.#grid.machines.values()];
    this.#drawCounts(machines.filter(matches));
    this.#drawBanners(machines);
    this.#drawNote(shown);
  }

  #isSelected(machine) {
    return !this.#selected || machine.state === this.#selected || machine.troubles.includes(this.#selected);
  }

  // toggleFor returns the attributes of a button that selects a state or a trouble, and at a second press all again.
  #toggleFor(value) {
    return {
      "aria-pressed": String(this.#selected === value),
      onclick: () => {
        this.#selected = this.#selected === value ? "" : value;
        this.#refilter();
      },
    };
  }

  #drawCounts(machines) {
    const byState = Map.groupBy(machines, (machine) => machine.state);
    const counts = STATES.map((state) => [state, byState.get(state)?.length ?? 0]);
    const all = h("button", this.#toggleFor(""), h("b", formatNumber(machines.length)), h("span", "All"));
    const buttons = counts.map(([state, count]) =>
      h(`button.${state}`, this.#toggleFor(state), h("b", formatNumber(count)), h("span.dot", formatName(state))),
    );
    fill(this.#counts, all, buttons);
    fill(this.#bar, meter(counts, "The share of each state"));
  }

  #drawBanners(machines) {
    const inUse = machines.filter((machine) => machine.state !== "RETIRED");
    const banners = [];
    for (const type of Object.keys(TROUBLES)) {
      const troubled = inUse.filter((machine) => machine.troubles.includes(type));
      if (troubled.length > 0) {
        banners.push(this.#banner(type, troubled));
      }
    }
    fill(this.#banners, banners);
  }

  #banner(type, machines) {
    const { colour, text } = TROUBLES[type];
    const ids = machines.map((machine) => machine.id).sort(naturalOrder);
    const noun = ids.length > 1 ? "machines" : "machine";
    return h(
      `p.banner.${colour}`,
      h("b", `${formatNumber(ids.length)} ${noun}: ${text}`),
      ids.slice(0, MOST_IN_BANNER).map((id) => link("machines", id)),
      h("button.quiet", this.#toggleFor(type), this.#selected === type ? "Show all" : "Show only these"),
    );
  }

  #drawNote(shown) {
    if (!this.#loaded || shown > 0) {
      fill(this.#note);
    } else if (this.#grid.machines.size > 0) {
      fill(this.#note, emptyNote("No machine matches."));
    } else {
      fill(this.#note, emptyNote("There is no machine yet. Add some with: metalrun machine import FILE"));
    }
  }
}
