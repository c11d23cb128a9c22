// One machine: facts, conditions, hardware, what it would boot, and its history.

import { quote, session } from "./api.js";
import { card, emptyNote, facts, fill, h, heading, link, table, timestamp } from "./dom.js";
import { runTable } from "./run.js";
import { openStartDialog } from "./start.js";

const BAD_IF_TRUE = ["Degraded", "NeedsIntervention", "IdentityConflict", "NotErased"];
const BAD_IF_FALSE = ["Reachable", "BMCReachable"];

export async function machinePage(root, page, id) {
  const filter = `machine_id=${quote(id)}`;
  await page.drawLive(filter, async () => {
    const machine = await page.get(`machines/${id}`);
    const { status } = machine;
    const [{ runs }, { events }, boot] = await Promise.all([
      page.get("runs", { filter, page_size: 10 }),
      page.get("events", { filter: `${filter} NOT type=run.step*`, page_size: 25 }),
      explainBoot(page, machine),
    ]);
    const mayStart = session.mayAct && !status.active_run_id && status.phase !== "RETIRED";
    const startButton = h("button.primary", { onclick: () => openStartDialog(machine, page) }, "Start a run…");
    fill(
      root,
      heading(id, status.effective_state, mayStart && startButton),
      banners(status),
      h("div.columns", factsCard(machine), conditionsCard(status), hardwareCard(status.hardware), bootCard(boot)),
      card("Runs", runTable(runs, { withMachine: false })),
      historyCard(events),
    );
  });
}

// explainBoot gives null for a machine that holds no MAC, as a retired one does not.
function explainBoot(page, { spec, status }) {
  if (spec.mac_addresses.length === 0 || status.phase === "RETIRED") {
    return null;
  }
  return page.get("boot:explain", { mac: spec.mac_addresses[0] });
}

function banners(status) {
  const nodes = [];
  if (status.active_run_id) {
    nodes.push(h("p.banner.RUNNING", h("b", "A run is under way"), link("runs", status.active_run_id)));
  }
  for (const condition of status.conditions) {
    if (condition.status && BAD_IF_TRUE.includes(condition.type)) {
      nodes.push(h("p.banner.FAILED", h("b", condition.type), condition.message || condition.reason));
    }
  }
  return nodes;
}

function lines(items) {
  return items.map((item) => h("div", item));
}

function factsCard(machine) {
  const { spec, status } = machine;
  const entries = {
    Hostname: spec.hostname || machine.machine_id,
    Serial: spec.serial,
    Location: spec.location,
    Customer: spec.customer_id,
    Provider: spec.provider,
    Cluster: status.cluster_id || spec.target_cluster_ref,
    "Installed OS": status.os?.image_id,
    "Image to write": spec.image,
    Power: powerText(status),
    BMC: spec.bmc_endpoint,
    SSH: spec.ssh_endpoint,
    IP: spec.ip,
    MACs: lines(spec.mac_addresses),
    Labels: Object.entries(machine.labels).map(([key, value]) => h("span.tag", `${key}=${value}`)),
    RMA: status.rma && `${status.rma.ticket} ${status.rma.summary}`,
    Registered: timestamp(machine.created_at),
  };
  return card("Facts", facts(entries));
}

function powerText(status) {
  switch (status.power_state) {
    case "ON":
      return "On";
    case "OFF":
      return status.switched_off ? "Off, by request" : "Off";
    default:
      return "";
  }
}

function conditionsCard(status) {
  const rows = status.conditions.map((condition) => [
    condition.type,
    h(`span.dot.${conditionColour(condition, status)}`, condition.status ? "Yes" : "No"),
    condition.message || condition.reason,
    timestamp(condition.last_transition),
  ]);
  return card("Conditions", table(["Condition", "Holds", "Why", "Since"], rows, "Nothing has been observed yet."));
}

function conditionColour(condition, status) {
  if (condition.status) {
    return BAD_IF_TRUE.includes(condition.type) ? "FAILED" : "SUCCEEDED";
  }
  const meantToBeSilent = condition.type === "Reachable" && status.switched_off;
  if (BAD_IF_FALSE.includes(condition.type) && !meantToBeSilent) {
    return "FAILED";
  }
  return "WAITING";
}

function hardwareCard(hardware) {
  if (!hardware) {
    return card("Hardware", emptyNote("It has not been inspected. A repave or an Inspect run does that."));
  }
  const memoryGiB = Number((hardware.memory_bytes / 2 ** 30).toFixed(1));
  const entries = {
    Model: `${hardware.manufacturer} ${hardware.model}`.trim(),
    Serial: hardware.serial,
    Firmware: hardware.boot_mode.toUpperCase(),
    CPUs: lines(hardware.cpus.map((cpu) => `${cpu.model}, ${cpu.cores} cores`)),
    Memory: hardware.memory_bytes > 0 && `${memoryGiB} GiB`,
    Disks: lines(hardware.disks.map(describeDisk)),
    NICs: lines(hardware.nics.map(describeNIC)),
  };
  return card("Hardware", facts(entries));
}

function describeDisk(disk) {
  const size = `${Math.round(disk.size_bytes / 1e9)} GB`;
  return [disk.name, disk.model, size, disk.serial].filter(Boolean).join(" · ");
}

function describeNIC(nic) {
  const speed = nic.speed_mbps ? `${nic.speed_mbps / 1000} Gb/s` : "";
  return [nic.name, nic.mac_address, speed].filter(Boolean).join(" · ");
}

function bootCard(boot) {
  const name = "If it netbooted now";
  if (!boot) {
    return card(name, emptyNote("It holds no MAC, so it cannot netboot."));
  }
  const targets = {
    installer: "The installer",
    profile: `The profile ${boot.profile_id}`,
    "local-disk": "Its local disk",
  };
  const reasons = boot.reasons.map((reason) => h("li", reason));
  return card(name, h("p", h("b", targets[boot.target])), h("ul.muted", reasons), h("pre", boot.script));
}

function historyCard(events) {
  const rows = events.map((event) => [
    timestamp(event.ts),
    event.type,
    event.actor,
    event.message || event.changed_fields.join(", "),
  ]);
  return card("History", table(["Time", "Event", "By", "Detail"], rows, "There is none."));
}
