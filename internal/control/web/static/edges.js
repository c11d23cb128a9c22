// The boot edges, and a chart of what machines have fetched from them.

import { card, fill, h, heading, table, timestamp } from "./dom.js";
import { formatNumber } from "./format.js";

const MINUTE_MS = 60_000;
const MINUTES_SHOWN = 60;

// The chart's plot, in the units of its viewBox.
const PLOT_LEFT = 50;
const PLOT_TOP = 10;
const PLOT_HEIGHT = 180;
const BAR_WIDTH = 18;
const PLOT_RIGHT = PLOT_LEFT + MINUTES_SHOWN * BAR_WIDTH;

export async function edgesPage(root, page) {
  const lists = h("div");
  const plot = h("div");
  fill(root, heading("Boot edges"), lists, card("Boot requests of known machines, per minute", plot));

  // The watch and the list overlap, so each event is counted by its cursor.
  const cursorsByMinute = new Map();

  const drawLists = page.throttled(async () => {
    const [{ edges }, { unknown_macs: unknownMacs }] = await Promise.all([
      page.get("edges"),
      page.get("unknown-macs", { page_size: 20 }),
    ]);
    fill(lists, edgesCard(edges), unknownMacs.length > 0 && unknownMacsCard(unknownMacs));
  });
  const drawChart = page.throttled(() => {
    const firstMinute = Math.floor(Date.now() / MINUTE_MS) - MINUTES_SHOWN + 1;
    forgetBefore(cursorsByMinute, firstMinute);
    const countAt = (_, i) => cursorsByMinute.get(firstMinute + i)?.size ?? 0;
    const counts = Array.from({ length: MINUTES_SHOWN }, countAt);
    fill(plot, chart(counts, firstMinute));
  }, 500);
  page.every(2000, () => {
    drawLists();
    drawChart();
  });
  drawLists();

  const count = (event) => {
    const minute = Math.floor(Date.parse(event.ts) / MINUTE_MS);
    if (!cursorsByMinute.has(minute)) {
      cursorsByMinute.set(minute, new Set());
    }
    cursorsByMinute.get(minute).add(event.cursor);
    drawChart();
  };
  await page.stream("events:watch", { filter: "type=boot.fetched" }, count);
  const since = new Date(Date.now() - MINUTES_SHOWN * MINUTE_MS).toISOString();
  for await (const events of page.list("events", "events", `type=boot.fetched ts>=${since}`)) {
    events.forEach(count);
  }
  drawChart();
}

function forgetBefore(byMinute, firstMinute) {
  for (const minute of byMinute.keys()) {
    if (minute < firstMinute) {
      byMinute.delete(minute);
    }
  }
}

function edgesCard(edges) {
  const headings = ["Edge", "State", "Lag", "Revision", "Machines", "Requests", "Last seen", "Last error"];
  return card("Edges", table(headings, edges.map(edgeRow), "No edge has reported, so no machine can netboot."));
}

function edgeRow(edge) {
  const colour = edge.live && !edge.last_error ? "SUCCEEDED" : "FAILED";
  return [
    edge.edge_id,
    h(`span.dot.${colour}`, edge.live ? "Live" : "Silent"),
    `${edge.lag_seconds.toFixed(1)} s`,
    edge.revision,
    formatNumber(edge.machine_count),
    formatNumber(edge.request_count),
    timestamp(edge.last_seen),
    edge.last_error,
  ];
}

function unknownMacsCard(unknownMacs) {
  const rows = unknownMacs.map((seen) => [seen.mac, seen.ip, seen.edge_id, timestamp(seen.last_seen)]);
  return card("MACs that belong to no machine", table(["MAC", "IP", "Edge", "Last seen"], rows));
}

// chart has a bar for each minute's count, and a time beneath every tenth minute.
function chart(counts, firstMinute) {
  const top = topOfScale(counts);
  const yOf = (count) => PLOT_TOP + PLOT_HEIGHT * (1 - count / top);

  const parts = [];
  for (const count of [0, top / 2, top]) {
    const y = yOf(count);
    parts.push(h("line", { x1: PLOT_LEFT, x2: PLOT_RIGHT, y1: y, y2: y }));
    parts.push(h("text", { x: PLOT_LEFT - 8, y: y + 4, "text-anchor": "end" }, formatNumber(count)));
  }
  for (const [i, count] of counts.entries()) {
    const minute = firstMinute + i;
    const clock = new Date(minute * MINUTE_MS).toTimeString().slice(0, 5);
    const left = PLOT_LEFT + i * BAR_WIDTH;
    if (count > 0) {
      const shape = { x: left + 2, y: yOf(count), width: BAR_WIDTH - 4, height: yOf(0) - yOf(count), rx: 2 };
      parts.push(h("rect", shape, h("title", `${clock}: ${formatNumber(count)}`)));
    }
    if (minute % 10 === 0) {
      parts.push(h("text", { x: left + BAR_WIDTH / 2, y: PLOT_HEIGHT + 30, "text-anchor": "middle" }, clock));
    }
  }

  const total = counts.reduce((sum, count) => sum + count);
  const viewBox = `0 0 ${PLOT_RIGHT + 20} ${PLOT_HEIGHT + 36}`;
  return h("svg.chart", { viewBox, role: "img", "aria-label": `${total} requests in the last hour` }, parts);
}

// topOfScale rounds the highest count up to a number whose half is round too.
function topOfScale(counts) {
  const highest = Math.max(...counts, 4);
  const unit = 2 * 10 ** Math.floor(Math.log10(highest / 2));
  return Math.ceil(highest / unit) * unit;
}
