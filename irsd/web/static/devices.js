// A card for each device. What was measured leads, and a prediction only where nothing was.

import { keyedChildren, make, setText } from "./dom.js";
import { currentDecision, deviceIds, servedBy } from "./status.js";
import { ago, level, ms } from "./words.js";

const COLOURS = 6; // in style.css
const MOST_CARDS = 24;
const GOOD_SHARE = 0.95; // on time
const SCALE = 1.25; // of a card's bar, over the deadline
const IDLE_S = 5; // after which a single task is of the past
const SHOWN_FOR_S = 60; // after which the card of an idle device shows its power again

const colourNumbers = new Map();

// Returns the name of a device's colour, which it keeps for as long as the page is open.
export function colourOf(id) {
  if (!colourNumbers.has(id)) colourNumbers.set(id, colourNumbers.size % COLOURS);
  return `device-${colourNumbers.get(id)}`;
}

function newCard(id) {
  const card = make("article", "", "card");
  card.style.setProperty("--own", `var(--${colourOf(id)})`);
  const parts = {
    name: make("h3", id),
    role: make("span"),
    headline: make("b", "", "headline"),
    kind: make("small"),
    bar: make("div", "", "bar"),
    work: make("p", "", "work"),
    power: make("p", "", "hint"),
    note: make("p"),
  };
  parts.bar.append(make("i"));
  parts.bar.style.setProperty("--deadline", `${100 / SCALE}%`);
  const top = make("header");
  top.append(parts.name, parts.role);
  const figure = make("p", "", "figure");
  figure.append(parts.headline, " ", parts.kind);
  card.append(top, figure, parts.bar, parts.work, parts.power, parts.note);
  return Object.assign(card, { parts });
}

// Returns what the surface does for a device, and the tone of that.
function roleOf(id, status) {
  if (status.missing.includes(id)) return ["not heard by the radio", "bad"];
  if (status.devices && !status.devices.includes(id)) return ["unknown to the daemon", "busy"];
  const served = servedBy(currentDecision(status));
  if (served.includes(id)) return [served.length > 1 ? "shares the surface" : "served now", "served"];
  return [served.length ? "waits" : status.demand ? "between turns" : "", "faint"];
}

// Returns a device's newest power: its dBm, how that is known, and the gain over no surface.
function powerOf(id, status) {
  const decision = currentDecision(status);
  const decided = decision?.devices.find((device) => device.id === id);
  const place = status.measured?.devices.indexOf(id) ?? -1;
  let dbm = decided?.power_dbm;
  let kind = decision?.power_is_measured ? `measured${ago(status.decision_age_s)}` : "predicted";
  if (place >= 0) {
    dbm = status.measured.power_dbm[place];
    kind = `measured${ago(status.measured.age_s)}`;
  }
  if (Number.isNaN(level(dbm))) return null;
  return { text: `${dbm.toFixed(1)} dBm`, kind, gain: dbm - level(decided?.no_irs_power_dbm), decided };
}

function gainText({ gain }) {
  return Number.isNaN(gain) ? "" : `${gain > 0 ? "+" : ""}${gain.toFixed(1)} dB over no surface, predicted`;
}

function showTasks({ parts }, tasks) {
  const isOver = !tasks.rate_hz && tasks.age_s > IDLE_S;
  const deadline = tasks.deadline_s;
  const isLate = deadline !== null && (tasks.median_s > deadline || tasks.on_time < 0.5);
  setText(parts.headline, ms(tasks.median_s), `headline ${isOver ? "faint" : isLate ? "bad" : ""}`);
  setText(parts.kind, deadline === null ? "measured" : `measured, limit ${ms(deadline)}`);
  parts.bar.hidden = deadline === null;
  parts.bar.firstChild.style.width = `${Math.min((100 * tasks.median_s) / deadline / SCALE, 100)}%`;

  const facts = [];
  if (tasks.on_time !== null) facts.push(`${Math.floor(100 * tasks.on_time)}% on time`);
  if (tasks.rate_hz) facts.push(`${tasks.rate_hz.toFixed(1)} ${deadline === null ? "tasks" : "frames"}/s`);
  else facts.push(`the last ended${ago(tasks.age_s) || " just now"}`);
  const tone = isOver || tasks.on_time === null ? "" : tasks.on_time >= GOOD_SHARE ? "good" : "busy";
  setText(parts.work, facts.join(" · "), `work ${tone}`);

  const details = [`95% within ${ms(tasks.p95_s)}`];
  if (tasks.predicted_s !== null) details.push(`the last took ${ms(tasks.last_s)}, predicted ${ms(tasks.predicted_s)}`);
  setText(parts.power, details.join(" · "));
  setText(parts.note, tasks.steered === false ? "not steered for its last task" : "", "note busy");
}

function showPower({ parts }, power) {
  setText(parts.headline, power?.text ?? "–", "headline");
  setText(parts.kind, power?.kind ?? "");
  parts.bar.hidden = true;
  setText(parts.work, power ? gainText(power) : "", "work");
  const decided = power?.decided;
  let latency = decided?.task_bits ? `Latency, predicted: ${ms(decided.latency_s)}` : "";
  if (latency && decided.no_irs_latency_s !== null) latency += `, and ${ms(decided.no_irs_latency_s)} with no surface`;
  setText(parts.power, latency);
  setText(parts.note, "", "note");
}

export function showDevices(holder, status) {
  const ids = deviceIds(status).slice(0, MOST_CARDS);
  keyedChildren(holder, ids, newCard).forEach((card, at) => {
    const id = ids[at];
    const [role, tone] = roleOf(id, status);
    setText(card.parts.role, role, `role ${tone}`);
    const tasks = Object.hasOwn(status.tasks, id) && status.tasks[id];
    if (tasks && (tasks.rate_hz || tasks.age_s < SHOWN_FOR_S)) showTasks(card, tasks);
    else showPower(card, powerOf(id, status));
  });
  return ids;
}
