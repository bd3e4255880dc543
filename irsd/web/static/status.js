// Facts that several views read from the daemon's status.

export const servingStates = (status) => status.serving ?? status.states;

// The pattern that serves, as the server spells it: one hex digit an element.
export const digitsOf = (status) => servingStates(status).map((state) => state.toString(16)).join("");

export const currentDecision = (status) => (status.decision_is_current ? status.decision : null);

export const servedBy = (decision) => (decision?.devices ?? []).filter((device) => device.task_bits).map((device) => device.id);

export const areBoardsUp = (status) => status.panels.every((panel) => panel.up);

export const EDGE_SERVER = "the edge server";

// The faults that stand in the way of steering, which goes on with no edge server.
export const steeringFaults = (status) => status.faults.filter(({ part }) => part !== EDGE_SERVER);

export const faultOf = (status, part) => status.faults.find((fault) => fault.part === part);

// Every device that the daemon knows, misses, or has had a task of.
export function deviceIds(status) {
  const ids = [...(status.devices ?? []), ...status.missing, ...(status.measured?.devices ?? []), ...Object.keys(status.tasks)];
  return [...new Set(ids)];
}
