// The list of runs, and one run with its timeline and its log.

import { post, quote, session } from "./api.js";
import { badge, card, confirm, facts, fill, h, heading, link, meter, table, timestamp } from "./dom.js";
import { formatElapsed, formatName } from "./format.js";
import { Log } from "./log.js";

const MACHINE_COLUMN = { name: "Machine", cell: (run) => link("machines", run.machine_id) };
const COLUMNS = [
  { name: "Run", cell: (run) => link("runs", run.run_id) },
  MACHINE_COLUMN,
  { name: "Type", cell: (run) => formatName(run.type) },
  { name: "Phase", cell: (run) => badge(run.phase) },
  { name: "Step", cell: (run) => run.current_step },
  { name: "Created", cell: (run) => timestamp(run.created_at) },
  { name: "Took", cell: (run) => run.finished_at && formatElapsed(run.created_at, run.finished_at) },
];

export function runTable(runs, { withMachine }) {
  const columns = COLUMNS.filter((column) => withMachine || column !== MACHINE_COLUMN);
  const headings = columns.map((column) => column.name);
  const rows = runs.map((run) => columns.map((column) => column.cell(run)));
  return table(headings, rows, "There has been no run.");
}

export async function runsPage(root, page) {
  await page.drawLive("type=run.*", async () => {
    const { runs } = await page.get("runs", { page_size: 100 });
    fill(root, heading("Runs"), card("The latest 100", runTable(runs, { withMachine: true })));
  });
}

export async function runPage(root, page, id) {
  const overview = h("div");
  const log = new Log(page);
  let run = null;
  // progressChunk is the latest chunk of the log that reported some.
  let progressChunk = null;

  const draw = page.throttled(() => fill(overview, runOverview(run, progressChunk)));
  const update = (next) => {
    const isStale = run && run.version > next.version;
    if (!isStale) {
      run = next;
    }
    draw();
  };
  await page.stream("runs:watch", { filter: `run_id=${quote(id)}` }, (event) => update(event.snapshot));
  const current = await page.get(`runs/${id}`);
  update(current);
  fill(root, overview, card("Log", log.node));

  page.every(1000, () => {
    if (!run.finished_at) {
      draw();
    }
  });
  page.stream(`runs/${id}/logs`, {}, (chunk) => {
    if (chunk.progress?.total_bytes > 0) {
      progressChunk = chunk;
      draw();
    }
    log.add(chunk);
  });
}

function runOverview(run, progressChunk) {
  const name = [`${formatName(run.type)} of `, link("machines", run.machine_id)];
  const mayCancel = session.mayAct && !run.finished_at;
  const cancelButton = h("button.danger", { onclick: () => askToCancel(run) }, "Cancel run…");
  const entries = {
    Run: run.run_id,
    Plan: run.plan_id,
    Image: run.image,
    Ticket: run.ticket,
    Rollout: link("rollouts", run.rollout_id),
    Resumes: link("runs", run.resume_run_id),
    Created: timestamp(run.created_at),
    Took: formatElapsed(run.created_at, run.finished_at),
  };
  const warnings = run.warnings.map((warning) => h("p", warning));
  const steps = run.steps.map((step) => stepRow(run, step, progressChunk));
  return [
    heading(name, run.phase, mayCancel && cancelButton),
    h("section.card.inline", facts(entries)),
    warnings.length > 0 && card("Warnings", warnings),
    card("Steps", h("ol.timeline", steps)),
  ];
}

function stepRow(run, step, progressChunk) {
  const hasProgress = step.state === "RUNNING" && progressChunk?.step === step.name;
  const detail = h(
    "div.detail.muted",
    step.retry_count > 0 && `Retries: ${step.retry_count}. `,
    step.message,
    hasProgress && progressMeter(progressChunk.progress),
  );
  return h(
    `li.${step.state}`,
    h("b.dot", step.name),
    h("div.track", step.started_at && stepSpan(run, step)),
    h("span.muted", formatElapsed(step.started_at, step.finished_at)),
    badge(step.state),
    detail,
  );
}

// stepSpan is the part of the run's time that a step has taken.
function stepSpan(run, step) {
  const runStart = timeOrNow(run.created_at);
  const runLength = Math.max(timeOrNow(run.finished_at) - runStart, 1);
  const percentOfRun = (ms) => (100 * ms) / runLength;
  const start = timeOrNow(step.started_at);
  const end = timeOrNow(step.finished_at);

  const span = h("span");
  span.style.left = `${Math.min(percentOfRun(start - runStart), 99)}%`;
  span.style.width = `${percentOfRun(end - start)}%`;
  return span;
}

function timeOrNow(time) {
  return time ? Date.parse(time) : Date.now();
}

function progressMeter(progress) {
  // Numbers of 64 bits come as text.
  const done = Number(progress.done_bytes);
  const total = Number(progress.total_bytes);
  const parts = [
    ["RUNNING", done],
    ["WAITING", total - done],
  ];
  return meter(parts, "Progress");
}

function askToCancel(run) {
  confirm({
    question: `Cancel this run of ${run.machine_id}?`,
    verb: "Cancel the run",
    danger: true,
    body: h("p", "The machine goes to maintenance. A repave that is cut off leaves it with no OS."),
    act: () => post(`runs/${run.run_id}:cancel`),
  });
}
