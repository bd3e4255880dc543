// A status in words. Each function returns text, which the page never takes for markup.

export const MOST_DEVICES = 4;
const NO_PATH_DBM = -350;
const FRESH_S = 2;
const ROUND_STATES = ["probing", "fitting", "comparing"];

export const level = (dbm) => (dbm > NO_PATH_DBM && dbm !== null ? dbm : NaN);
export const dbm = (values) => `${values.slice(0, MOST_DEVICES).map((own) => (Number.isNaN(level(own)) ? "–" : own.toFixed(1))).join(", ")} dBm`;
const ms = (seconds) => `${(1e3 * seconds).toFixed(1)} ms`;
const ago = (seconds) => (seconds >= FRESH_S ? ` ${seconds.toFixed(0)} s ago` : "");

export function mode({ mode, sounding }) {
  if (ROUND_STATES.includes(sounding?.state)) return [`sounding: ${sounding.probes} of ${sounding.expected_readings} probes`, "busy"];
  const state = mode === "tracking" && sounding.tracking.state;
  if (state) return [`tracking: ${state}`, state === "searching" ? "busy" : "good"];
  return [mode === "sweeping" ? "measuring" : mode, mode === "steering" ? "good" : "busy"];
}

// A decision of the past gives no figure.
export function figures({ decision, decision_is_current, measured }) {
  const current = decision_is_current && decision;
  const shown = { "power-kind": "Power", "power-now": "–", "latency-now": "–", "bare-now": "–" };
  if (current) {
    shown["power-kind"] = `Power, ${current.power_is_measured ? "measured" : "predicted"}`;
    shown["power-now"] = dbm(current.devices.map((device) => device.power_dbm));
  }
  if (current && current.devices.some((device) => device.task_bits)) {
    shown["latency-now"] = ms(current.latency_s);
    shown["bare-now"] = ms(current.no_irs_latency_s);
  }
  if (measured) {
    shown["power-kind"] = `Power, measured${ago(measured.age_s)}`;
    shown["power-now"] = dbm(measured.power_dbm);
  }
  return shown;
}

// Returns the cells of a row for each device that has reported a task.
export function tasks({ tasks }) {
  const whole = (seconds) => (seconds === null ? "–" : (1e3 * seconds).toFixed(seconds < 0.1 ? 1 : 0));
  return Object.entries(tasks ?? {}).map(([id, own]) => {
    const notes = [ago(own.age_s).trim(), own.steered === false && "not steered"].filter(Boolean);
    return [id, ...[own.last_s, own.predicted_s, own.median_s, own.p95_s].map(whole), notes.join(", ")];
  });
}

export function lastRound({ round, outcome, reason, probes, measured_dbm }) {
  const ending = measured_dbm ? `, at ${dbm(measured_dbm.after)}` : "";
  return `Round ${round}: ${outcome} after ${probes} probes${ending}${reason ? `; ${reason}` : ""}.`;
}

// Returns a name, its state, the state's tone, and a detail for each part of the bench.
export function health({ panels, sounding, idle, last_estimate_age_s: age, recording }) {
  const rows = panels.map((own) =>
    own.up
      ? [own.name, own.on_trust ? "up, on trust" : "up", "good", `${own.pushes} pushes, ${own.retries} retries, ${own.resets} resets`]
      : [own.name, "down", "bad", own.error ?? "connecting"]);
  if (idle) rows.push(["radio", "silent", "bad", ""]);
  else if (sounding?.has_radio) rows.push(["radio", "connected", "good", sounding.meter ? `noise ${sounding.meter.noise_db.toFixed(1)} dB` : ""]);
  else if (age !== null) rows.push(["radio", `heard${ago(age)}`, "good", ""]);
  else rows.push(["radio", "not connected", "bad", ""]);
  if (sounding?.last) rows.push(["last round", sounding.last.outcome, sounding.last.outcome === "failed" ? "bad" : "good", `${sounding.last.probes} probes`]);
  if (recording) rows.push(["recording", recording.active ? "on" : "stopped", recording.active ? "good" : "bad", recording.reason ?? ""]);
  return rows;
}

export function confirmation({ confirmed, panels }) {
  if (!confirmed) return "not confirmed by the boards";
  return panels.some((own) => own.on_trust) ? "sent, and taken on trust" : "confirmed by the boards";
}
