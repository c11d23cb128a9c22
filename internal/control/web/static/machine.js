// One machine: facts, conditions, hardware, what it would boot, and its history.

import { quote, session } from "./api.js";
import { card, empty, facts, fill, h, heading, link, table, when } from "./dom.js";
import { runTable } from "./run.js";
import { startRun } from "./start.js";

const BAD_IF_TRUE = ["Degraded", "NeedsIntervention", "IdentityConflict", "NotErased"], BAD_IF_FALSE = ["Reachable", "BMCReachable"];
const lines = (items) => items.map((item) => h("div", item));

export async function machine(root, page, id) {
  const filter = `machine_id=${quote(id)}`;
  await page.live(filter, async () => {
    const m = await page.get(`machines/${id}`), { spec, status } = m;
    const [{ runs }, { events }, boot] = await Promise.all([
      page.get("runs", { filter, page_size: 10 }), page.get("events", { filter: `${filter} NOT type=run.step*`, page_size: 25 }),
      spec.mac_addresses.length > 0 && status.phase !== "RETIRED" && page.get("boot:explain", { mac: spec.mac_addresses[0] }),
    ]);
    const idle = !status.active_run_id && status.phase !== "RETIRED";
    fill(root,
      heading(id, status.effective_state, session.mayAct && idle && h("button.primary", { onclick: () => startRun(m, page) }, "Start a run…")),
      status.active_run_id && h("p.banner.RUNNING", h("b", "A run is under way"), link("runs", status.active_run_id)),
      status.conditions.filter((c) => c.status && BAD_IF_TRUE.includes(c.type)).map((c) => h("p.banner.FAILED", h("b", c.type), c.message || c.reason)),
      h("div.columns",
        card("Facts", facts({
          Hostname: spec.hostname || id, Serial: spec.serial, Location: spec.location, Customer: spec.customer_id, Provider: spec.provider,
          Cluster: status.cluster_id || spec.target_cluster_ref, "Installed OS": status.os?.image_id, "Image to write": spec.image,
          Power: powerText(status), BMC: spec.bmc_endpoint, SSH: spec.ssh_endpoint, IP: spec.ip, MACs: lines(spec.mac_addresses),
          Labels: Object.entries(m.labels).map(([key, value]) => h("span.tag", `${key}=${value}`)),
          RMA: status.rma && `${status.rma.ticket} ${status.rma.summary}`, Registered: when(m.created_at),
        })),
        card("Conditions", table(["Condition", "Holds", "Why", "Since"], status.conditions.map((c) => conditionRow(c, status)), "Nothing has been observed yet.")),
        card("Hardware", status.hardware ? hardware(status.hardware) : empty("It has not been inspected. A repave or an Inspect run does that.")),
        card("If it netbooted now", boot ? bootView(boot) : empty("It holds no MAC, so it cannot netboot."))),
      card("Runs", runTable(runs, false)),
      card("History", table(["Time", "Event", "By", "Detail"],
        events.map((e) => [when(e.ts), e.type, e.actor, e.message || e.changed_fields.join(", ")]), "There is none.")));
  });
}

function powerText({ power_state, switched_off }) {
  if (power_state === "OFF") return switched_off ? "Off, by request" : "Off";
  return power_state === "ON" ? "On" : "";
}

function conditionRow(c, status) {
  const expected = c.type === "Reachable" && status.switched_off;
  const bad = !expected && (c.status ? BAD_IF_TRUE : BAD_IF_FALSE).includes(c.type);
  return [c.type, h(`span.dot.${bad ? "FAILED" : c.status ? "SUCCEEDED" : "WAITING"}`, c.status ? "Yes" : "No"), c.message || c.reason, when(c.last_transition)];
}

function hardware(hw) {
  return facts({
    Model: `${hw.manufacturer} ${hw.model}`.trim(), Serial: hw.serial, Firmware: hw.boot_mode.toUpperCase(),
    CPUs: lines(hw.cpus.map((cpu) => `${cpu.model}, ${cpu.cores} cores`)),
    Memory: hw.memory_bytes > 0 && `${+(hw.memory_bytes / 2 ** 30).toFixed(1)} GiB`,
    Disks: lines(hw.disks.map((d) => [d.name, d.model, `${Math.round(d.size_bytes / 1e9)} GB`, d.serial].filter(Boolean).join(" · "))),
    NICs: lines(hw.nics.map((nic) => [nic.name, nic.mac_address, nic.speed_mbps && `${nic.speed_mbps / 1000} Gb/s`].filter(Boolean).join(" · "))),
  });
}

function bootView(boot) {
  const target = { installer: "The installer", profile: `The profile ${boot.profile_id}`, "local-disk": "Its local disk" }[boot.target];
  return [h("p", h("b", target)), h("ul.muted", boot.reasons.map((reason) => h("li", reason))), h("pre", boot.script)];
}
