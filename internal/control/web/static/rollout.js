// The list of rollouts, and one rollout's progress.

import { post, quote, session } from "./api.js";
import { badge, card, confirm, facts, fill, h, heading, link, meter, number, table, title, took, when } from "./dom.js";

const STATES = ["SUCCEEDED", "FAILED", "SKIPPED", "RUNNING", "WAITING"];
const count = (r, state) => r[state.toLowerCase()];
const progress = (r) => meter(STATES.map((s) => [s, count(r, s)]), `${r.succeeded} of ${r.total} have succeeded`);

export async function rollouts(root, page) {
  await page.live("type=rollout.*", async () => {
    const rows = (await page.get("rollouts", { page_size: 100 })).rollouts.map((r) =>
      [link("rollouts", r.rollout_id), title(r.type), h("code", r.filter), badge(r.phase), progress(r), `${number(r.succeeded)} of ${number(r.total)}`, when(r.created_at)]);
    fill(root, heading("Rollouts"), card("The latest 100",
      table(["Rollout", "Type", "Machines", "Phase", "Progress", "Succeeded", "Created"], rows, "There has been none. Start one with: metalrun rollout start")));
  });
}

export async function rollout(root, page, id) {
  await page.live(`resource_id=${quote(id)}`, async () => {
    const r = await page.get(`rollouts/${id}`);
    const some = async (state) => (await page.get(`rollouts/${id}/machines`, { filter: `state=${state}`, page_size: 50 })).machines;
    const machines = (await Promise.all(["FAILED", "RUNNING", "SKIPPED", "WAITING", "SUCCEEDED"].map(some))).flat();
    const action = (verb, effect, danger) => h(danger ? "button.danger" : "button", {
      onclick: () => confirm({ question: `${verb} this rollout?`, verb: `${verb} the rollout`, danger, body: h("p", effect), act: () => post(`rollouts/${id}:${verb.toLowerCase()}`) }),
    }, `${verb}…`);
    fill(root,
      heading(`${title(r.type)} of ${number(r.total)} machines`, r.phase, session.mayAct && ["RUNNING", "PAUSED"].includes(r.phase) && [
        r.phase === "PAUSED" ? action("Resume", "It starts runs again.") : action("Pause", "It starts no more runs for now. Those under way go on."),
        action("Cancel", "It starts no more runs, for good. Those under way go on.", true),
      ]),
      r.message && h(r.phase === "FAILED" ? "p.banner.FAILED" : "p.banner.MAINTENANCE", r.message),
      h("div.counts", STATES.map((s) => h(`div.${s}`, h("b", number(count(r, s))), h("span.dot", title(s))))), progress(r),
      h("section.card.inline", facts({
        Rollout: id, Filter: h("code", r.filter), Plan: r.plan_id, Image: r.image, "Down at most": number(r.max_unavailable), "Failures allowed": number(r.max_failures),
        Group: r.current_group && `${r.group_by_label}=${r.current_group}`, Took: took(r.created_at, r.finished_at),
      })),
      card(machines.length < r.total ? "Machines, up to 50 in each state" : "Machines", table(["Machine", "Group", "State", "Run", "Detail"],
        machines.map((m) => [link("machines", m.machine_id), m.group, badge(m.state), link("runs", m.run_id), m.message]))));
  });
}
