// The dialog that starts a run. The server checks each choice, and says which plan it would follow.

import { post } from "./api.js";
import { confirm, fill, h, title } from "./dom.js";

const TYPES = ["REBOOT", "UPGRADE", "NET_RECONFIG", "REPAVE", "RMA", "POWER_ON", "POWER_OFF", "POWER_CYCLE", "INSPECT"];

function erasure(step, image) {
  const erase = step.erase ?? step.rma?.erase;
  if (step.repave) return `The root disk is overwritten with the image ${step.repave.image || image}.`;
  return erase && (erase.all_disks ? "Every disk is erased." : `${erase.disks.length} of its disks are erased.`);
}

export async function startRun(machine, page) {
  const id = machine.machine_id;
  const [{ plans }, { images }] = await Promise.all([page.get("plans"), page.get("images")]);
  const choice = (name, options) => h("select", { name, onchange: () => check() }, options.map(([value, text]) => h("option", { value }, text ?? value)));
  const type = choice("type", TYPES.map((t) => [t, title(t)]));
  const plan = choice("plan", [["", "The type's default"], ...plans.map((p) => [p.plan_id])]);
  const image = choice("image", [["", `The machine's (${machine.spec.image || "none"})`], ...images.map((i) => [i.image_id])]);
  const typed = h("input", { name: "confirm", autocomplete: "off" }), outcome = h("div", { role: "status" });
  const request_id = `web-${crypto.getRandomValues(new BigUint64Array(2)).join("")}`;
  const request = () => ({ request_id, machine_id: id, type: type.value, plan_id: plan.value, image: image.value });
  let checked = "", erases = true;

  const check = page.throttled(async () => {
    const asked = request();
    try {
      const run = await post("runs", { ...asked, validate_only: true });
      const { steps } = await page.get(`plans/${run.plan_id}`);
      const lost = steps.map((step) => erasure(step, asked.image || machine.spec.image || "of its spec")).filter(Boolean);
      [checked, erases] = [JSON.stringify(asked), lost.length > 0];
      fill(outcome, h("p.muted", `Steps: ${steps.map((step) => step.name).join(" → ")}`),
        run.warnings.map((warning) => h("p", `Warning: ${warning}`)),
        erases && [h("p.banner.FAILED", lost.join(" ")), h("label", `Type ${id} to go on`, typed)]);
    } catch (error) {
      fill(outcome, h("p.error", error.message));
    }
    outcome.dispatchEvent(new Event("input", { bubbles: true }));
  }, 0);
  confirm({
    question: `Start a run on ${id}`, verb: "Start", body: [h("label", "Type", type), h("label", "Plan", plan), h("label", "Image", image), outcome],
    ready: () => checked === JSON.stringify(request()) && (!erases || typed.value === id),
    act: async () => (location.hash = `#/runs/${(await post("runs", request())).run_id}`),
  });
  check();
}
