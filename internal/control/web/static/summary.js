// What the fleet's page keeps of each machine.

// TROUBLES has the types of condition that call for a person.
export const TROUBLES = {
  NeedsIntervention: { colour: "FAILED", text: "intervention needed" },
  IdentityConflict: { colour: "FAILED", text: "same identity as another" },
  Degraded: { colour: "MAINTENANCE", text: "degraded" },
  NotErased: { colour: "MAINTENANCE", text: "not erased since a hand-over" },
  BMCReachable: { colour: "MAINTENANCE", text: "BMC unreachable" },
  Reachable: { colour: "MAINTENANCE", text: "SSH unreachable" },
};

// A run restarts its machine, and the others are meant to be off.
const MAY_BE_SILENT = ["PROVISIONING", "RMA", "RETIRED"];

// RACK_UNIT is the end of a location such as "r7/u12".
const RACK_UNIT = /[/ -]u\d+$/i;

function isTrouble(condition, status) {
  if (condition.type === "Reachable" && status.switched_off) {
    return false;
  }
  if (condition.type.endsWith("Reachable")) {
    return !condition.status && !MAY_BE_SILENT.includes(status.phase);
  }
  return condition.status && condition.type in TROUBLES;
}

export function summarize(machine) {
  const { machine_id: id, labels, spec, status } = machine;
  const troubles = status.conditions.filter((condition) => isTrouble(condition, status));
  const names = [id, spec.hostname, spec.serial, spec.location, spec.ip];
  const searchable = [...names, ...spec.mac_addresses, ...Object.values(labels)];
  return {
    id,
    state: status.effective_state,
    off: status.power_state === "OFF",
    updated: Date.parse(machine.updated_at),
    rack: labels.rack || spec.location.replace(RACK_UNIT, ""),
    troubles: troubles.map((condition) => condition.type),
    searchText: searchable.join("\n").toLowerCase(),
  };
}
