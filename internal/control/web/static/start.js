// The dialog that starts a run. The server checks each choice, and says which plan it would follow.

import { post } from "./api.js";
import { confirm, fill, h } from "./dom.js";
import { formatName } from "./format.js";

const TYPES = ["REBOOT", "UPGRADE", "NET_RECONFIG", "REPAVE", "RMA", "POWER_ON", "POWER_OFF", "POWER_CYCLE", "INSPECT"];

// describeErasure says what a step destroys, and is empty for one that destroys nothing.
function describeErasure(step, image) {
  if (step.repave) {
    return `The root disk is overwritten with the image ${step.repave.image || image}.`;
  }
  const erase = step.erase ?? step.rma?.erase;
  if (!erase) {
    return "";
  }
  return erase.all_disks ? "Every disk is erased." : `${erase.disks.length} of its disks are erased.`;
}

function option(value, text = value) {
  return h("option", { value }, text);
}

function newRequestID() {
  const random = crypto.getRandomValues(new BigUint64Array(2));
  return `web-${random.join("")}`;
}

export async function openStartDialog(machine, page) {
  const id = machine.machine_id;
  const [{ plans }, { images }] = await Promise.all([page.get("plans"), page.get("images")]);

  const typeOptions = TYPES.map((type) => option(type, formatName(type)));
  const planOptions = plans.map((plan) => option(plan.plan_id));
  const imageOptions = images.map((image) => option(image.image_id));
  const select = (name, ...options) => h("select", { name, onchange: () => checkSoon() }, options);
  const typeSelect = select("type", typeOptions);
  const planSelect = select("plan", option("", "The type's default"), planOptions);
  const imageSelect = select("image", option("", `The machine's (${machine.spec.image || "none"})`), imageOptions);
  const typedID = h("input", { name: "confirm", autocomplete: "off" });
  const outcome = h("div", { role: "status" });

  const requestID = newRequestID();
  const currentRequest = () => ({
    request_id: requestID,
    machine_id: id,
    type: typeSelect.value,
    plan_id: planSelect.value,
    image: imageSelect.value,
  });

  // accepted is the JSON of the last request that the server passed, and erases is whether that one would.
  let accepted = "";
  let erases = true;

  const check = async () => {
    const request = currentRequest();
    const run = await post("runs", { ...request, validate_only: true });
    const { steps } = await page.get(`plans/${run.plan_id}`);
    const image = request.image || machine.spec.image || "of its spec";
    const erasures = steps.map((step) => describeErasure(step, image)).filter(Boolean);
    accepted = JSON.stringify(request);
    erases = erasures.length > 0;

    const stepNames = steps.map((step) => step.name).join(" → ");
    fill(
      outcome,
      h("p.muted", `Steps: ${stepNames}`),
      run.warnings.map((warning) => h("p", `Warning: ${warning}`)),
      erases && [h("p.banner.FAILED", erasures.join(" ")), h("label", `Type ${id} to go on`, typedID)],
    );
  };
  const checkSoon = page.throttled(async () => {
    try {
      await check();
    } catch (error) {
      fill(outcome, h("p.error", error.message));
    }
    // This has the dialog ask again whether it is ready.
    outcome.dispatchEvent(new Event("input", { bubbles: true }));
  }, 0);

  const ready = () => {
    if (accepted !== JSON.stringify(currentRequest())) {
      return false;
    }
    return !erases || typedID.value === id;
  };
  const start = async () => {
    const run = await post("runs", currentRequest());
    location.hash = `#/runs/${run.run_id}`;
  };
  confirm({
    question: `Start a run on ${id}`,
    verb: "Start",
    body: [h("label", "Type", typeSelect), h("label", "Plan", planSelect), h("label", "Image", imageSelect), outcome],
    ready,
    act: start,
  });
  checkSoon();
}
