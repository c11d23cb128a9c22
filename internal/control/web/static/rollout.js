// The list of rollouts, and one rollout's progress.

import { post, quote, session } from "./api.js";
import { badge, card, confirm, facts, fill, h, heading, link, meter, table, timestamp } from "./dom.js";
import { formatElapsed, formatName, formatNumber } from "./format.js";

const STATES = ["SUCCEEDED", "FAILED", "SKIPPED", "RUNNING", "WAITING"];
// The table of machines leads with those that most need a look.
const STATES_AS_LISTED = ["FAILED", "RUNNING", "SKIPPED", "WAITING", "SUCCEEDED"];

export async function rolloutsPage(root, page) {
  await page.drawLive("type=rollout.*", async () => {
    const { rollouts } = await page.get("rollouts", { page_size: 100 });
    const headings = ["Rollout", "Type", "Machines", "Phase", "Progress", "Succeeded", "Created"];
    const whenEmpty = "There has been none. Start one with: metalrun rollout start";
    fill(root, heading("Rollouts"), card("The latest 100", table(headings, rollouts.map(rolloutRow), whenEmpty)));
  });
}

function rolloutRow(rollout) {
  return [
    link("rollouts", rollout.rollout_id),
    formatName(rollout.type),
    h("code", rollout.filter),
    badge(rollout.phase),
    progressMeter(rollout),
    `${formatNumber(rollout.succeeded)} of ${formatNumber(rollout.total)}`,
    timestamp(rollout.created_at),
  ];
}

export async function rolloutPage(root, page, id) {
  const machinesIn = async (state) => {
    const reply = await page.get(`rollouts/${id}/machines`, { filter: `state=${state}`, page_size: 50 });
    return reply.machines;
  };
  await page.drawLive(`resource_id=${quote(id)}`, async () => {
    const rollout = await page.get(`rollouts/${id}`);
    const machinesByState = await Promise.all(STATES_AS_LISTED.map(machinesIn));
    const name = `${formatName(rollout.type)} of ${formatNumber(rollout.total)} machines`;
    const colour = rollout.phase === "FAILED" ? "FAILED" : "MAINTENANCE";
    fill(
      root,
      heading(name, rollout.phase, session.mayAct && actionButtons(rollout)),
      rollout.message && h(`p.banner.${colour}`, rollout.message),
      countTiles(rollout),
      progressMeter(rollout),
      factsCard(rollout),
      machinesCard(rollout, machinesByState.flat()),
    );
  });
}

// countIn reads the field that a rollout has for each state of its machines.
function countIn(rollout, state) {
  return rollout[state.toLowerCase()];
}

function progressMeter(rollout) {
  const parts = STATES.map((state) => [state, countIn(rollout, state)]);
  return meter(parts, `${rollout.succeeded} of ${rollout.total} have succeeded`);
}

function countTiles(rollout) {
  const tiles = STATES.map((state) => {
    const count = formatNumber(countIn(rollout, state));
    return h(`div.${state}`, h("b", count), h("span.dot", formatName(state)));
  });
  return h("div.counts", tiles);
}

const PAUSE = { verb: "Pause", effect: "It starts no more runs for now. Those under way go on." };
const RESUME = { verb: "Resume", effect: "It starts runs again." };
const CANCEL = { verb: "Cancel", effect: "It starts no more runs, for good. Those under way go on.", danger: true };
const ACTIONS_BY_PHASE = { RUNNING: [PAUSE, CANCEL], PAUSED: [RESUME, CANCEL] };

function actionButtons(rollout) {
  const actions = ACTIONS_BY_PHASE[rollout.phase] ?? [];
  return actions.map((action) => actionButton(rollout.rollout_id, action));
}

function actionButton(id, { verb, effect, danger }) {
  const onclick = () => {
    confirm({
      question: `${verb} this rollout?`,
      verb: `${verb} the rollout`,
      danger,
      body: h("p", effect),
      act: () => post(`rollouts/${id}:${verb.toLowerCase()}`),
    });
  };
  return h(danger ? "button.danger" : "button", { onclick }, `${verb}…`);
}

function factsCard(rollout) {
  const entries = {
    Rollout: rollout.rollout_id,
    Filter: h("code", rollout.filter),
    Plan: rollout.plan_id,
    Image: rollout.image,
    "Down at most": formatNumber(rollout.max_unavailable),
    "Failures allowed": formatNumber(rollout.max_failures),
    Group: rollout.current_group && `${rollout.group_by_label}=${rollout.current_group}`,
    Took: formatElapsed(rollout.created_at, rollout.finished_at),
  };
  return h("section.card.inline", facts(entries));
}

function machinesCard(rollout, machines) {
  const name = machines.length < rollout.total ? "Machines, up to 50 in each state" : "Machines";
  const rows = machines.map((machine) => [
    link("machines", machine.machine_id),
    machine.group,
    badge(machine.state),
    link("runs", machine.run_id),
    machine.message,
  ]);
  return card(name, table(["Machine", "Group", "State", "Run", "Detail"], rows));
}
