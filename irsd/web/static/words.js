// A status in words. Each function returns text, which the page never takes for markup.

import { EDGE_SERVER, areBoardsUp, faultOf, steeringFaults } from "./status.js";

const MOST_VALUES = 4;
const FAR_OFF_DB = 6;
const NO_PATH_DBM = -350;
const FRESH_S = 2;
const HEARD_FOR_S = 10; // after which a radio is no longer known to work
const ROUND_STATES = ["probing", "fitting", "comparing"];

export const level = (dbm) => (dbm !== null && dbm > NO_PATH_DBM ? dbm : NaN);
export const ms = (seconds) => `${(1e3 * seconds).toFixed(seconds < 0.1 ? 1 : 0)} ms`;
export const ago = (seconds) => (seconds >= FRESH_S ? ` ${seconds.toFixed(0)} s ago` : "");
export const storedBeam = ({ number, name }) => `stored beam ${number}${name ? `, ${name}` : ""}`;

export function dbm(values) {
  const texts = values.slice(0, MOST_VALUES).map((value) => (Number.isNaN(level(value)) ? "–" : value.toFixed(1)));
  return `${texts.join(", ")} dBm`;
}

// Returns the text of the pill at the top, and its tone.
export function mode(status) {
  const [fault] = steeringFaults(status);
  if (fault) return [`${fault.part}: ${areBoardsUp(status) ? "no readings" : "down"}`, "bad"];
  const [text, tone] = activity(status);
  return faultOf(status, EDGE_SERVER) ? [`edge server down; ${text}`, "bad"] : [text, tone];
}

function activity({ mode, sounding }) {
  if (ROUND_STATES.includes(sounding?.state)) {
    if (sounding.is_learning_meter) return [`learning the meter: ${sounding.probes} probes`, "busy"];
    return [`sounding: ${sounding.probes} of ${sounding.expected_readings} probes`, "busy"];
  }
  if (mode === "tracking") {
    const { state } = sounding.tracking;
    return [`tracking: ${state}`, state === "searching" ? "busy" : "good"];
  }
  return [mode === "sweeping" ? "measuring" : mode, mode === "steering" ? "good" : "busy"];
}

// Returns what to add to an aim's confirmation, and whether the beam is near where it was aimed.
export function aimed({ stored, short_db }) {
  if (!stored || !short_db) return ["", true];
  const isNear = short_db < FAR_OFF_DB;
  return [`${isNear ? "" : " But no beam points there."} The nearest is ${storedBeam(stored)}: ${short_db.toFixed(0)} dB under a free aim.`, isNear];
}

const outcomeOf = ({ outcome, by_tracker }) => (by_tracker ? "answered by the tracker" : outcome);
export const roundTone = ({ outcome }) => ({ failed: "bad", unexplained: "busy" })[outcome] ?? "good";

export function lastRound(last) {
  const ending = last.measured_dbm ? `, at ${dbm(last.measured_dbm.after)}` : "";
  return `Round ${last.round}: ${outcomeOf(last)} after ${last.probes} probes${ending}${last.reason ? `; ${last.reason}` : ""}.`;
}

function radioHealth(status) {
  const { sounding } = status;
  const fault = faultOf(status, "the radio");
  if (fault) return ["no readings", "bad", fault.reason];
  const age = sounding ? sounding.heard_age_s : status.last_estimate_age_s;
  const noise = sounding?.meter ? `noise ${sounding.meter.noise_db.toFixed(1)} dB` : "";
  if (sounding ? !sounding.has_radio : age === null) return ["not connected", "bad", ""];
  // A radio that has frozen stays connected, so only a recent reading shows that it works.
  if (age === null) return ["not asked yet", "faint", ""];
  if (age > HEARD_FOR_S) return [`last heard${ago(age)}`, "faint", sounding ? "Measure asks it" : ""];
  return ["heard", "good", noise];
}

// Returns a name, its state, the state's tone, and a detail for each part of the bench.
export function health(status) {
  const { panels, sounding, edge, recording } = status;
  const rows = panels.map((panel) => {
    if (!panel.up) return [panel.name, "down", "bad", `${panel.error ?? "connecting"}; ${panel.outages} outages`];
    return [panel.name, panel.on_trust ? "up, on trust" : "up", "good", `${panel.outages} outages, ${panel.resets} resets, ${panel.retries} retries`];
  });
  rows.push(["radio", ...radioHealth(status)]);
  const edgeFault = faultOf(status, EDGE_SERVER);
  if (edge) rows.push(["edge server", "up", "good", `policy ${edge.policy}, ${edge.workers} workers`]);
  else if (edgeFault) rows.push(["edge server", "down", "bad", edgeFault.reason]);
  if (sounding?.last) {
    const { last } = sounding;
    rows.push(["last round", outcomeOf(last), roundTone(last), `${last.probes} probes${last.reason ? `; ${last.reason}` : ""}`]);
  }
  if (recording) rows.push(["recording", recording.active ? "on" : "stopped", recording.active ? "good" : "bad", recording.reason ?? ""]);
  return rows;
}

export function confirmation({ confirmed, panels }) {
  if (confirmed) return panels.some((panel) => panel.on_trust) ? "sent, and taken on trust" : "confirmed by the boards";
  const names = panels.filter((panel) => !panel.confirmed).map((panel) => panel.name);
  return `the pattern is held, but ${names.join(", ")} has not confirmed it. The daemon keeps trying`;
}
