// The boot edges, and a chart of what machines have fetched from them.

import { card, fill, h, heading, number, table, when } from "./dom.js";

const MINUTE = 60_000, MINUTES = 60;

export async function edges(root, page) {
  const list = h("div"), plot = h("div"), perMinute = new Map();
  fill(root, heading("Boot edges"), list, card("Boot requests of known machines, per minute", plot));
  const drawList = page.throttled(async () => {
    const [{ edges }, { unknown_macs }] = await Promise.all([page.get("edges"), page.get("unknown-macs", { page_size: 20 })]);
    fill(list, card("Edges", table(["Edge", "State", "Lag", "Revision", "Machines", "Requests", "Last seen", "Last error"], edges.map((e) => [
      e.edge_id, h(`span.dot.${e.live && !e.last_error ? "SUCCEEDED" : "FAILED"}`, e.live ? "Live" : "Silent"), `${e.lag_seconds.toFixed(1)} s`,
      e.revision, number(e.machine_count), number(e.request_count), when(e.last_seen), e.last_error,
    ]), "No edge has reported, so no machine can netboot.")),
    unknown_macs.length > 0 && card("MACs that belong to no machine", table(["MAC", "IP", "Edge", "Last seen"], unknown_macs.map((u) => [u.mac, u.ip, u.edge_id, when(u.last_seen)]))));
  });
  const drawChart = page.throttled(() => fill(plot, chart(perMinute)), 500);
  page.every(2000, () => (drawList(), drawChart()));
  drawList();

  // The watch and the list overlap, so each event is counted by its cursor.
  const take = (event) => {
    const minute = Math.floor(Date.parse(event.ts) / MINUTE);
    perMinute.set(minute, (perMinute.get(minute) ?? new Set()).add(event.cursor));
    drawChart();
  };
  await page.stream("events:watch", { filter: "type=boot.fetched" }, take);
  for await (const some of page.pages("events", "events", `type=boot.fetched ts>=${new Date(Date.now() - MINUTES * MINUTE).toISOString()}`)) some.forEach(take);
  drawChart();
}

function chart(perMinute) {
  const [left, width, height] = [50, 18, 180], first = Math.floor(Date.now() / MINUTE) - MINUTES + 1;
  for (const minute of perMinute.keys()) if (minute < first) perMinute.delete(minute);
  const counts = Array.from({ length: MINUTES }, (_, i) => perMinute.get(first + i)?.size ?? 0);
  const most = Math.max(...counts, 4), unit = 2 * 10 ** Math.floor(Math.log10(most / 2)), top = Math.ceil(most / unit) * unit;
  const y = (count) => 10 + height * (1 - count / top), clock = (i) => new Date((first + i) * MINUTE).toTimeString().slice(0, 5);
  return h("svg.chart", { viewBox: `0 0 ${left + MINUTES * width + 20} ${height + 36}`, role: "img", "aria-label": `${counts.reduce((a, b) => a + b)} requests in the last hour` },
    [0, top / 2, top].map((n) => [h("line", { x1: left, x2: left + MINUTES * width, y1: y(n), y2: y(n) }), h("text", { x: left - 8, y: y(n) + 4, "text-anchor": "end" }, number(n))]),
    counts.map((n, i) => [
      n > 0 && h("rect", { x: left + i * width + 2, y: y(n), width: width - 4, height: y(0) - y(n), rx: 2 }, h("title", `${clock(i)}: ${number(n)}`)),
      (first + i) % 10 === 0 && h("text", { x: left + (i + 0.5) * width, y: height + 30, "text-anchor": "middle" }, clock(i)),
    ]));
}
