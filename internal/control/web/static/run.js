// The list of runs, and one run with its timeline and its log.

import { post, quote, session } from "./api.js";
import { badge, card, confirm, facts, fill, h, heading, link, meter, table, title, took, when } from "./dom.js";

const MOST_CHUNKS = 5000;

export function runTable(list, withMachine) {
  return table(["Run", withMachine && "Machine", "Type", "Phase", "Step", "Created", "Took"].filter(Boolean), list.map((r) => [
    link("runs", r.run_id), ...(withMachine ? [link("machines", r.machine_id)] : []),
    title(r.type), badge(r.phase), r.current_step, when(r.created_at), r.finished_at && took(r.created_at, r.finished_at),
  ]), "There has been no run.");
}

export async function runs(root, page) {
  await page.live("type=run.*", async () => fill(root, heading("Runs"), card("The latest 100", runTable((await page.get("runs", { page_size: 100 })).runs, true))));
}

export async function run(root, page, id) {
  const top = h("div"), log = h("pre.log", { tabindex: 0, role: "log", "aria-label": "Log", "aria-live": "off" });
  let r, progress;
  const draw = page.throttled(() => fill(top,
    heading([`${title(r.type)} of `, link("machines", r.machine_id)], r.phase,
      session.mayAct && !r.finished_at && h("button.danger", { onclick: () => cancel(r) }, "Cancel run…")),
    h("section.card.inline", facts({
      Run: id, Plan: r.plan_id, Image: r.image, Ticket: r.ticket, Rollout: link("rollouts", r.rollout_id), Resumes: link("runs", r.resume_run_id),
      Created: when(r.created_at), Took: took(r.created_at, r.finished_at),
    })),
    r.warnings.length > 0 && card("Warnings", r.warnings.map((warning) => h("p", warning))),
    card("Steps", h("ol.timeline", r.steps.map((step) => stepRow(r, step, progress))))));
  const take = (next) => {
    if (!(r?.version > next.version)) r = next;
    draw();
  };
  await page.stream("runs:watch", { filter: `run_id=${quote(id)}` }, (event) => take(event.snapshot));
  take(await page.get(`runs/${id}`));
  fill(root, top, card("Log", log));
  page.every(1000, () => r.finished_at || draw());

  // Chunks may split a character or a line, so each stream has a decoder that remembers.
  const decoders = {};
  let fresh = [], previous = { text: "\n" };
  const append = page.throttled(() => {
    const following = log.scrollHeight - log.scrollTop - log.clientHeight < 30;
    log.append(...fresh.splice(0).slice(-MOST_CHUNKS));
    for (let extra = log.childElementCount - MOST_CHUNKS; extra > 0; extra--) log.firstChild.remove(), log.classList.add("cut");
    if (following) log.scrollTop = log.scrollHeight;
  }, 100);
  page.stream(`runs/${id}/logs`, {}, (chunk) => {
    if (chunk.progress?.total_bytes > 0) progress = chunk, draw();
    const key = `${chunk.source}.${chunk.stream}`, bytes = Uint8Array.from(atob(chunk.data), (c) => c.charCodeAt(0));
    const text = (decoders[key] ??= new TextDecoder()).decode(bytes, { stream: true }), open = !previous.text.endsWith("\n");
    const prefix = `${open ? "\n" : ""}${new Date(chunk.ts).toTimeString().slice(0, 8)} ${chunk.step}  `;
    fresh.push(h(chunk.stream === "stderr" ? "span.stderr" : "span", !(open && previous.key === key) && h("span.muted", prefix), text));
    previous = { key, text };
    append();
  });
}

function stepRow(r, step, progress) {
  const time = (text) => (text ? Date.parse(text) : Date.now()), start = time(r.created_at), whole = Math.max(time(r.finished_at) - start, 1);
  const span = step.started_at && h("span");
  if (span) {
    span.style.left = `${Math.min((100 * (time(step.started_at) - start)) / whole, 99)}%`;
    span.style.width = `${(100 * (time(step.finished_at) - time(step.started_at))) / whole}%`;
  }
  const p = step.state === "RUNNING" && progress?.step === step.name && progress.progress;
  return h(`li.${step.state}`, h("b.dot", step.name), h("div.track", span), h("span.muted", step.started_at ? took(step.started_at, step.finished_at) : ""), badge(step.state),
    h("div.detail.muted", step.retry_count > 0 && `Retries: ${step.retry_count}. `, step.message,
      p && meter([["RUNNING", +p.done_bytes], ["WAITING", p.total_bytes - p.done_bytes]], "Progress")));
}

function cancel(r) {
  confirm({
    question: `Cancel this run of ${r.machine_id}?`, verb: "Cancel the run", danger: true, act: () => post(`runs/${r.run_id}:cancel`),
    body: h("p", "The machine goes to maintenance. A repave that is cut off leaves it with no OS."),
  });
}
