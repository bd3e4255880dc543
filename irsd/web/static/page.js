// Joins the server's events to the views, and the controls to its commands.

import { Refusal, call, follow } from "./api.js";
import { Beam } from "./beam.js";
import { Chart, WINDOW_S } from "./chart.js";
import { Panel } from "./panel.js";
import * as words from "./words.js";

const $ = (id) => document.getElementById(id);
const make = (tag, textContent, className = "") => Object.assign(document.createElement(tag), { textContent, className });

const OVERTAKEN_S = 3; // a status that is older still is of a daemon that has restarted

const power = new Chart($("power"), 8);
const latency = new Chart($("latency"), 2);
let status = null;
let panels = [];
let draft = null; // painted states that the boards have yet to confirm
let stroke = null; // the state that is being painted, while the pointer is down
let measuring = null; // it has the surface until it ends
let awaitedRound = null;
let beamShown = ""; // what it was asked for
let isAskingBeam = false;
let taskAt = -Infinity; // while tasks are measured, the chart shows them and not the model
let deviceIds = []; // in the order of their colours
let isDrawDue = false;

function setText(node, text, tone) {
  if (node.textContent !== text) node.textContent = text; // or a screen reader would repeat it
  if (tone !== undefined) node.className = tone;
}

const tell = (text, tone) => setText($("outcome"), text, tone);

function redraw() {
  if (isDrawDue || !status) return;
  isDrawDue = true;
  requestAnimationFrame(() => {
    isDrawDue = false;
    panels.forEach((panel, at) => panel.draw(draft ?? status.states, !draft && status.panels[at].confirmed));
    power.draw(status.time);
    latency.draw(status.time);
  });
}

// Commands go one at a time, in the order in which they were given.
let queue = Promise.resolve();
let waiting = 0;
function command(what, send) {
  tell(`${what}…`, "busy");
  waiting += 1;
  queue = queue.then(send).then(
    (reply) => {
      if (reply.power_dbm) return tell(`Measured ${words.dbm(reply.power_dbm)}.`, "good");
      showStatus({ ...reply, time: status.time });
      tell(`${what}: ${words.confirmation(reply)}.`, reply.confirmed ? "good" : "bad");
    },
    (error) => tell(`${what} failed: ${error instanceof Refusal ? error.message : "the server does not answer"}.`, "bad"),
  ).finally(() => {
    if (--waiting === 0 && stroke === null) draft = null;
    redraw();
  });
}

// A new pattern is measured by itself, where there is a radio to do so.
function apply(what, method, path, body, target = null) {
  command(what, async () => {
    const reply = await call(method, path, body);
    beam.target = target;
    if (reply.sounding?.has_radio && waiting === 1) measuring = call("POST", "measure").catch(() => {});
    return reply;
  });
}

const painter = {
  redraw,
  begin(panel, element) {
    draft ??= Uint8Array.from(status.states);
    stroke = $("brush").value === "" ? (draft[element] + 1) % panel.states : Math.min($("brush").value, panel.states - 1);
    this.paint(element);
  },
  paint(element) {
    if (stroke !== null) draft[element] = stroke;
    redraw();
  },
  end() {
    if (stroke !== null) apply("Painting", "PUT", "pattern", { states: [...draft] });
    stroke = null;
  },
  cancel() {
    draft = stroke = null;
    redraw();
  },
};

const beam = new Beam($("beam"), {
  pointed: (azimuth, elevation) => setText($("direction"), `azimuth ${azimuth}°, elevation ${elevation}°`),
  aim: (to) => apply(`Aiming at ${to[0]}°, ${to[1]}°`, "POST", "aim", { from: $("source").value, to }, to),
});

async function updateBeam() {
  const source = document.activeElement === $("source") ? beam.beam?.from.join() : $("source").value;
  const wanted = `${source} ${status.states.join("")}`;
  if (isAskingBeam || wanted === beamShown) return;
  isAskingBeam = true;
  try {
    const reply = await call("GET", source ? `beam?from=${encodeURIComponent(source)}` : "beam");
    if (!source) $("source").value = reply.from.join(", ");
    $("no-beam").hidden = !($("beam").hidden = false);
    beam.show(reply);
    // The server's view may be a moment older than ours.
    if (reply.digits === status.states.map((state) => state.toString(16)).join("")) beamShown = wanted;
  } catch (error) {
    if (error.status === 400) beamShown = wanted;
    $("no-beam").hidden = !($("beam").hidden = true);
    setText($("no-beam"), `No beam: ${error.message}.`);
  }
  isAskingBeam = false;
}

function buildPanels(described) {
  const shapeOf = (own) => JSON.stringify(own.map(({ name, rows, cols, bits }) => [name, rows, cols, bits]));
  if (status && shapeOf(status.panels) === shapeOf(described)) return;
  let first = 0;
  panels = described.map((own) => new Panel(own, (first += own.rows * own.cols) - own.rows * own.cols, painter));
  $("panels").replaceChildren(...panels.map((panel) => panel.figure));
  const states = Math.max(...panels.map((panel) => panel.states));
  const options = Array.from({ length: states }, (_, state) => new Option(`state ${state}`, state));
  $("brush").replaceChildren(new Option("next state", ""), ...options);
  $("brushes").hidden = states === 2;
  draft = stroke = null;
}

function showStatus(next) {
  // An event may come after a command's newer reply, and the next stroke would then undo the last.
  const olderBy = status ? status.uptime_s - next.uptime_s : 0;
  if (olderBy > 0 && olderBy < OVERTAKEN_S) return;
  buildPanels(next.panels);
  status = next;
  showTrouble(null);
  const [mode, tone] = words.mode(status);
  setText($("mode"), mode, `pill ${tone}`);
  for (const [id, text] of Object.entries(words.figures(status))) setText($(id), text);
  $("health").replaceChildren(...words.health(status).map(([name, state, own, detail]) => {
    const row = make("li", `${name}: `);
    row.append(make("b", state, own), make("small", detail && ` · ${detail}`));
    return row;
  }));
  showTasks(words.tasks(status));
  if (!status.held) beam.target = null;
  const last = status.sounding?.last;
  if (last && awaitedRound !== null && last.round >= awaitedRound) {
    awaitedRound = null;
    tell(`${words.lastRound(last)} The pattern is ${words.confirmation(status)}.`, last.outcome === "failed" ? "bad" : "good");
  }
  updateBeam();
  redraw();
}

function showDecision({ time, devices, power_is_measured: isMeasured, latency_s, no_irs_latency_s }) {
  const shown = devices.slice(0, words.MOST_DEVICES);
  shown.forEach((device, at) => {
    power.add(isMeasured ? "measured" : "predicted", at, time, words.level(device.power_dbm));
    if (isMeasured) power.add("predicted", at, time, NaN);
    power.add("bare", at, time, words.level(device.no_irs_power_dbm));
  });
  deviceIds = devices.map((device) => device.id);
  const isModelled = time > taskAt + WINDOW_S && devices.some((device) => device.task_bits);
  latency.add("predicted", 0, time, isModelled ? 1e3 * latency_s : NaN);
  latency.add("bare", 0, time, isModelled ? 1e3 * no_irs_latency_s : NaN);
  if (isModelled) labelLatencies(false);
  const names = shown.map((device, at) => {
    const name = make("b", device.id);
    name.style.color = `var(--device-${at})`;
    return name;
  });
  $("devices").replaceChildren(...names, devices.length > shown.length ? `and ${devices.length - shown.length} more` : "");
}

function showTasks(rows) {
  const body = $("task-rows");
  $("tasks").hidden = !rows.length;
  while (body.rows.length > rows.length) body.deleteRow(-1);
  rows.forEach((cells, at) => {
    const row = body.rows[at] ?? body.insertRow();
    cells.forEach((text, column) => setText(row.cells[column] ?? row.insertCell(), text));
  });
}

function showTask({ time, device, latency_s, predicted_s }) {
  if (time > taskAt + WINDOW_S) latency.series.clear();
  taskAt = Math.max(taskAt, time);
  labelLatencies(true);
  const at = deviceIds.includes(device) ? deviceIds.indexOf(device) : Object.keys(status?.tasks ?? {}).indexOf(device);
  if (at >= words.MOST_DEVICES) return;
  latency.add("measured", Math.max(at, 0), time, 1e3 * latency_s);
  latency.add("forecast", Math.max(at, 0), time, predicted_s === null ? NaN : 1e3 * predicted_s);
}

function labelLatencies(areTasks) {
  setText($("latency-kind"), areTasks ? "ms, of each task" : "ms, predicted");
  [$("task-legend").hidden, $("model-legend").hidden] = [!areTasks, areTasks];
}

function showTrouble(text) {
  document.body.classList.toggle("stale", text !== null);
  $("gone").hidden = text === null;
  if (text === null) return;
  setText($("gone"), `${text} What is shown is old. Trying again.`);
  setText($("mode"), "not connected", "pill bad");
}

async function listSaved() {
  const { names } = await call("GET", "patterns").catch(() => ({ names: [] }));
  const chosen = $("names").selectedIndex;
  $("names").replaceChildren(...names.map((name, at) => new Option(name || `pattern ${at + 1}`)));
  $("names").selectedIndex = Math.min(Math.max(chosen, 0), names.length - 1);
  $("saved").hidden = !names.length;
}

$("hold").onclick = () => command("Holding", () => call("POST", "hold"));
$("resume").onclick = () => command("Resuming", () => call("POST", "resume"));
$("measure").onclick = () => command("Measuring", async () => {
  await measuring;
  return call("POST", "measure");
});
$("sound").onclick = () => command("Starting a round", async () => {
  await measuring;
  const reply = await call("POST", "sound", { under_hold: true });
  awaitedRound = reply.sounding.round;
  return reply;
});
$("saved").onsubmit = (event) => {
  event.preventDefault();
  apply(`Calling up ${$("names").value}`, "PUT", "pattern", { pick: $("names").selectedIndex + 1 });
};
$("source").onkeydown = (event) => event.key === "Enter" && $("beam").focus();
$("login").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", $("token").value.trim());
};

const prefersDark = matchMedia("(prefers-color-scheme: dark)");
function setTheme(isDark) {
  document.documentElement.classList.toggle("dark", isDark);
  beam.draw();
  redraw();
}
setTheme(prefersDark.matches);
prefersDark.onchange = () => setTheme(prefersDark.matches);
$("theme").onclick = () => setTheme(!document.documentElement.classList.contains("dark"));
window.onresize = () => [beam.draw(), redraw()];
window.onfocus = listSaved; // `irsd save` may have added one

follow({
  opened() {
    $("login").hidden = true;
    [power, latency].forEach((chart) => chart.series.clear());
    taskAt = -Infinity;
  },
  event(event) {
    if (event.type === "status") {
      if (document.body.classList.contains("stale")) listSaved();
      showStatus(event);
    } else if (event.type === "decision") showDecision(event);
    else if (event.type === "task") showTask(event);
    else if (event.type === "withdrawn") [power, latency].forEach((chart) => chart.interrupt(event.time));
    else if (event.type === "gone") showTrouble("The daemon is gone.");
    else event.power_dbm.slice(0, words.MOST_DEVICES).forEach((dbm, at) => power.add("measured", at, event.time, words.level(dbm)));
  },
  lost(error) {
    $("login").hidden = error.status !== 401;
    showTrouble(error.status === 401 ? "The token is missing or wrong." : "The page's server is gone.");
  },
});
