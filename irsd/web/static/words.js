// A status in words. Each function returns text, which the page never takes for markup.

export const CHARTED_AT_ONCE = 2; // devices
const MOST_VALUES = 4;
const OLD_S = 10;
const FAR_OFF_DB = 6;
const NO_PATH_DBM = -350;
const FRESH_S = 2;
const ROUND_STATES = ["probing", "fitting", "comparing"];

export const level = (dbm) => (dbm > NO_PATH_DBM && dbm !== null ? dbm : NaN);
export const dbm = (values) => `${values.slice(0, MOST_VALUES).map((own) => (Number.isNaN(level(own)) ? "–" : own.toFixed(1))).join(", ")} dBm`;
const ms = (seconds) => `${(1e3 * seconds).toFixed(1)} ms`;
const ago = (seconds) => (seconds >= FRESH_S ? ` ${seconds.toFixed(0)} s ago` : "");

export function mode({ mode, sounding, faults = [], panels }) {
  if (faults.length) return [`${faults[0].part}: ${panels.some((own) => !own.up) ? "down" : "no readings"}`, "bad"];
  if (ROUND_STATES.includes(sounding?.state)) return [`sounding: ${sounding.probes} of ${sounding.expected_readings} probes`, "busy"];
  const state = mode === "tracking" && sounding.tracking.state;
  if (state) return [`tracking: ${state}`, state === "searching" ? "busy" : "good"];
  return [mode === "sweeping" ? "measuring" : mode, mode === "steering" ? "good" : "busy"];
}

const gain = (device) => level(device.power_dbm) - level(device.no_irs_power_dbm);
const fixed = (value, sign = "") => (Number.isNaN(value) ? "–" : `${value > 0 ? sign : ""}${value.toFixed(1)}`);

// A decision of the past gives no figure, and an old one says its age. Several devices get rows.
export function figures({ decision, decision_is_current, decision_age_s: age, measured, idle }) {
  const current = decision_is_current && decision;
  const devices = current ? current.devices : [];
  const powers = measured?.power_dbm ?? devices.map((device) => device.power_dbm);
  const texts = { when: current && age >= FRESH_S ? `Decided${ago(age)}` : "Now", "gain-now": "–", "latency-now": "–", "bare-now": "–" };
  const kind = measured ? `measured${ago(measured.age_s)}` : current && (current.power_is_measured ? "measured" : "predicted");
  texts["power-kind"] = `${powers.length > 1 ? "Weakest power" : "Power"}${kind ? `, ${kind}` : ""}`;
  texts["power-now"] = powers.length ? dbm([Math.min(...powers)]) : "–";
  const gains = devices.map(gain).filter(Number.isFinite);
  if (gains.length) texts["gain-now"] = `${[...new Set([Math.min(...gains), Math.max(...gains)])].map((db) => fixed(db, "+")).join(" to ")} dB`;
  if (devices.some((device) => device.task_bits)) {
    texts["latency-now"] = ms(current.latency_s);
  }
  if (devices.some((device) => device.task_bits) && current.no_irs_latency_s !== null) {
    const saved = 100 * (1 - current.latency_s / current.no_irs_latency_s);
    texts["latency-now"] = `${ms(current.latency_s)}, ${Math.abs(saved).toFixed(0)}% ${saved < 0 ? "more" : "less"}`;
    texts["bare-now"] = ms(current.no_irs_latency_s);
  }
  const rows = devices.length > 1 && powers.length === devices.length
    ? devices.map((own, at) => [own.id, fixed(level(powers[at])), fixed(gain(own), "+"), own.task_bits ? fixed(1e3 * own.latency_s) : "idle"])
    : [];
  return { texts, rows, isOld: idle || Math.min(age ?? 0, measured?.age_s ?? Infinity) > OLD_S };
}

export const storedBeam = ({ number, name }) => `stored beam ${number}${name ? `, ${name}` : ""}`;

// Returns what to add to an aim's confirmation, and whether the beam is near where it was aimed.
export function aimed({ stored, short_db }) {
  if (!stored || !short_db) return ["", true];
  const isNear = short_db < FAR_OFF_DB;
  return [`${isNear ? "" : " But no beam points there."} The nearest is ${storedBeam(stored)}: ${short_db.toFixed(0)} dB under a free aim.`, isNear];
}

// Returns the cells of a row for each device that has reported a task.
export function tasks({ tasks }) {
  const whole = (seconds) => (seconds === null ? "–" : (1e3 * seconds).toFixed(seconds < 0.1 ? 1 : 0));
  return Object.entries(tasks ?? {}).map(([id, own]) => {
    const onTime = own.on_time !== null && `${Math.floor(100 * own.on_time)}% on time`;
    const notes = [onTime, ago(own.age_s).trim(), own.steered === false && "not steered"].filter(Boolean);
    return [id, ...[own.last_s, own.predicted_s, own.median_s, own.p95_s].map(whole), notes.join(", ")];
  });
}

export function lastRound({ round, outcome, reason, probes, measured_dbm }) {
  const ending = measured_dbm ? `, at ${dbm(measured_dbm.after)}` : "";
  return `Round ${round}: ${outcome} after ${probes} probes${ending}${reason ? `; ${reason}` : ""}.`;
}

// Returns a name, its state, the state's tone, and a detail for each part of the bench.
export function health({ panels, sounding, faults = [], last_estimate_age_s: age, recording }) {
  const rows = panels.map((own) =>
    own.up
      ? [own.name, own.on_trust ? "up, on trust" : "up", "good", `${own.outages} outages, ${own.resets} resets, ${own.retries} retries`]
      : [own.name, "down", "bad", `${own.error ?? "connecting"}; ${own.outages} outages`]);
  const fault = faults.find(({ part }) => part === "the radio");
  if (fault) rows.push(["radio", "no readings", "bad", fault.reason]);
  else if (sounding?.has_radio) rows.push(["radio", "connected", "good", sounding.meter ? `noise ${sounding.meter.noise_db.toFixed(1)} dB` : ""]);
  else if (age !== null) rows.push(["radio", `heard${ago(age)}`, "good", ""]);
  else rows.push(["radio", "not connected", "bad", ""]);
  if (sounding?.last) {
    const { outcome, probes, reason } = sounding.last;
    rows.push(["last round", outcome, { failed: "bad", unexplained: "busy" }[outcome] ?? "good", `${probes} probes${reason ? `; ${reason}` : ""}`]);
  }
  if (recording) rows.push(["recording", recording.active ? "on" : "stopped", recording.active ? "good" : "bad", recording.reason ?? ""]);
  return rows;
}

export function confirmation({ confirmed, panels }) {
  if (!confirmed) return "not confirmed by the boards";
  return panels.some((own) => own.on_trust) ? "sent, and taken on trust" : "confirmed by the boards";
}
