// Joins the server's events to the views, and the controls to its commands.

import { Refusal, call, follow } from "./api.js";
import { Beam } from "./beam.js";
import { Chart, WINDOW_S } from "./chart.js";
import { Panel, layOut, shades } from "./panel.js";
import * as words from "./words.js";

const $ = (id) => document.getElementById(id);
const make = (tag, textContent, className = "") => Object.assign(document.createElement(tag), { textContent, className });

const OVERTAKEN_S = 3; // a status that is older still is of a daemon that has restarted

const power = new Chart($("power"), 8);
const latency = new Chart($("latency"), 2);
let status = null;
let panels = [];
let edits = new Map(); // painted states by element, which the daemon has yet to take
let stroke = null; // the state that is being painted, while the pointer is down
let claim = null; // the pattern that the last message is about
let source = localStorage.getItem("source") ?? "";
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

// Cells are changed in place, so that their text can be selected.
function setRows(body, rows) {
  while (body.rows.length > rows.length) body.deleteRow(-1);
  rows.forEach((cells, at) => {
    const row = body.rows[at] ?? body.insertRow();
    cells.forEach((text, column) => setText(row.cells[column] ?? row.insertCell(), text));
  });
}

const serving = (own = status) => own.serving ?? own.states;
const digits = (states) => states.map((state) => state.toString(16)).join("");

function painted(changes = edits) {
  const states = [...serving()];
  changes.forEach((state, element) => (states[element] = state));
  return states;
}

function redraw() {
  if (isDrawDue || !status) return;
  isDrawDue = true;
  requestAnimationFrame(() => {
    isDrawDue = false;
    const states = painted();
    panels.forEach((panel, at) => panel.draw(states, !edits.size && status.panels[at].up && (status.panels[at].confirmed || !status.held)));
    power.draw(status.time);
    latency.draw(status.time);
  });
}

// Commands go one at a time, in the order in which they were given. Only a hold goes at once.
let queue = Promise.resolve();
let waiting = 0;
let commands = 0;
async function run(what, send, target) {
  const number = ++commands;
  try {
    const reply = await send();
    if (reply.power_dbm) return tell(`Measured ${words.dbm(reply.power_dbm)}.`, "good");
    const [more, isNear] = words.aimed(reply);
    claim = null;
    showStatus({ ...reply, time: status.time });
    claim = { what, digits: reply.held ? digits(serving(reply)) : null, uptime: reply.uptime_s };
    beam.target = isNear ? target : null;
    tell(`${what}: ${words.confirmation(reply)}.${more}`, reply.confirmed && isNear ? "good" : "bad");
  } catch (error) {
    claim = beam.target = null;
    if (error.status === 504) await call("GET", "status").then((now) => showStatus({ ...now, time: status.time }), () => {});
    if (number === commands) tell(`${what} failed: ${error instanceof Refusal ? error.message : "the server does not answer"}.`, "bad");
  } finally {
    beam.draw();
    redraw();
  }
}

function command(what, send, target = null) {
  tell(`${what}…`, "busy");
  waiting += 1;
  queue = queue.then(() => run(what, send, target)).finally(() => (waiting -= 1));
  return queue;
}

// A new pattern is measured by itself, where there is a radio to do so.
function apply(what, method, path, body, target = null) {
  return command(what, async () => {
    const reply = await call(method, path, body());
    if (reply.sounding?.has_radio && waiting === 1) measuring = call("POST", "measure").catch(() => {});
    return reply;
  }, target);
}

// A stroke is laid over the pattern that serves when its turn comes, so it undoes nothing before it.
const painter = {
  redraw,
  begin(panel, element) {
    if (status.panels.some((own) => own.stores_beams)) return;
    const brush = $("brush").value;
    stroke = { state: brush === "" ? (painted()[element] + 1) % panel.states : Math.min(brush, panel.states - 1), cells: new Map() };
    this.paint(element);
  },
  paint(element) {
    if (stroke) [edits, stroke.cells].forEach((own) => own.set(element, stroke.state));
    redraw();
  },
  async end() {
    if (!stroke) return;
    const { cells } = stroke;
    stroke = null;
    await apply("Painting", "PUT", "pattern", () => ({ states: painted(cells) }));
    if (!waiting && !stroke) this.cancel();
  },
  cancel() {
    edits = new Map();
    stroke = null;
    redraw();
  },
};

const beam = new Beam($("beam"), {
  pointed: (azimuth, elevation) => setText($("direction"), `azimuth ${azimuth}°, elevation ${elevation}°`),
  aim: (to) => apply(`Aiming at ${to[0]}°, ${to[1]}°`, "POST", "aim", () => ({ from: $("source").value || $("source").placeholder, to }), to),
});

async function updateBeam() {
  const pattern = digits(serving());
  const wanted = `${source} ${status.geometry_id} ${pattern}`;
  if (isAskingBeam || wanted === beamShown) return;
  isAskingBeam = true;
  beamShown = "";
  try {
    const reply = await call("GET", source ? `beam?from=${encodeURIComponent(source)}` : "beam");
    if (!source) $("source").placeholder = reply.from.join(", "); // never the value: someone may be typing
    $("no-beam").hidden = !($("beam").hidden = false);
    beam.show(reply);
    if (reply.digits === pattern) beamShown = wanted; // the server's view may be a moment older
  } catch (error) {
    if (error.status === 400 && error.message === $("no-beam").dataset.reason) beamShown = wanted;
    $("no-beam").hidden = !($("beam").hidden = true);
    $("no-beam").dataset.reason = error.message;
    setText($("no-beam"), `No beam: ${error.message}.`);
  }
  isAskingBeam = false;
}

function buildPanels(described) {
  const shapeOf = (own) => JSON.stringify(own.map(({ name, rows, cols, bits, pitch_m, centre_m, dead }) => [name, rows, cols, bits, pitch_m, centre_m, dead]));
  if (status && shapeOf(status.panels) === shapeOf(described)) return;
  let first = 0;
  panels = described.map((own) => new Panel(own, (first += own.rows * own.cols) - own.rows * own.cols, painter));
  layOut($("panels"), panels, described);
  const states = Math.max(...panels.map((panel) => panel.states));
  const options = Array.from({ length: states }, (_, state) => new Option(`state ${state}`, state));
  $("brush").replaceChildren(new Option("next state", ""), ...options);
  $("brushes").hidden = states === 2 || described.some((own) => own.stores_beams);
  drawKey();
  painter.cancel();
}

function drawKey() {
  const keys = shades(Math.max(2, ...panels.map((panel) => panel.states))).map((shade, state) => {
    const [key, swatch] = [make("span", state ? `${state}` : "state 0"), make("i", "")];
    swatch.style.background = `rgb(${shade.join(" ")})`;
    key.prepend(swatch);
    return key;
  });
  $("key").replaceChildren(...keys, ...(panels.some((panel) => panel.dead.length) ? [make("b", "× dead", "bad")] : []));
}

function showSurface() {
  const storesBeams = status.panels.some((own) => own.stores_beams);
  $("panels").hidden = $("key").hidden = storesBeams && !status.stored?.has_states;
  $("paint-hint").hidden = storesBeams;
  $("stored-beam").hidden = !storesBeams && !status.stored;
  setText($("stored-beam"), status.stored ? `On: ${words.storedBeam(status.stored)}.` : "No stored beam is known to be on.");
  $("emulated").hidden = !status.panels.some((own) => own.emulated);
}

function showHealth(rows) {
  const list = $("health");
  while (list.children.length > rows.length) list.lastChild.remove();
  rows.forEach(([name, state, tone, detail], at) => {
    if (!list.children[at]) list.appendChild(make("li", "")).append(make("span", ""), make("b", ""), make("small", ""));
    [[`${name}: `], [state, tone], [detail && ` · ${detail}`]].forEach((own, part) => setText(list.children[at].children[part], ...own));
  });
}

function offerButtons(isConnected) {
  const canRead = isConnected && status.sounding?.has_radio && status.panels.every((own) => own.up);
  $("hold").disabled = !isConnected || (status.mode === "held" && !waiting);
  $("resume").disabled = !isConnected || !status.held;
  $("sound").disabled = $("measure").disabled = !canRead;
  $("saved").querySelector("button").disabled = !isConnected;
}

// A message and the "aimed" ring are about one pattern, and end with it.
function reviewClaim() {
  const now = status.held ? digits(serving()) : null;
  if (!claim || (claim.digits === now && status.uptime_s >= claim.uptime)) return;
  if (!waiting) tell(`${claim.what}: that is over, since the surface has been changed.`, "");
  claim = beam.target = null;
  beam.draw();
}

function showStatus(next) {
  // An event may come after a command's newer reply, and the next stroke would then undo the last.
  const olderBy = status ? status.uptime_s - next.uptime_s : 0;
  if (olderBy > 0 && olderBy < OVERTAKEN_S && !document.body.classList.contains("stale")) return;
  buildPanels(next.panels);
  status = next;
  showTrouble(null);
  const [mode, tone] = words.mode(status);
  setText($("mode"), mode, `pill ${tone}`);
  const { texts, rows, isOld } = words.figures(status);
  for (const [id, text] of Object.entries(texts)) setText($(id), text);
  $("now").classList.toggle("old", isOld);
  $("each").hidden = !rows.length;
  setRows($("device-rows"), rows);
  showHealth(words.health(status));
  const tasks = words.tasks(status);
  $("tasks").hidden = !tasks.length;
  setRows($("task-rows"), tasks);
  showSurface();
  reviewClaim();
  const last = status.sounding?.last;
  if (last && awaitedRound !== null && last.round >= awaitedRound) {
    awaitedRound = null;
    claim = { what: `Round ${last.round}`, digits: status.held ? digits(serving()) : null, uptime: status.uptime_s };
    tell(words.lastRound(last), last.outcome === "failed" ? "bad" : "good");
  }
  updateBeam();
  redraw();
}

// With many devices, the charts show one at a time.
function nameDevices(ids) {
  if (ids.join("\n") === deviceIds.join("\n")) return;
  deviceIds = ids;
  const areMany = ids.length > words.CHARTED_AT_ONCE;
  $("choice").hidden = !areMany;
  $("charted").replaceChildren(...ids.map((id) => new Option(id)));
  $("devices").replaceChildren(...(areMany ? [] : ids).map((id, at) => {
    const name = make("b", id);
    name.style.color = `var(--device-${at})`;
    return name;
  }));
  chooseDevice();
}

function chooseDevice() {
  power.only = deviceIds.length > words.CHARTED_AT_ONCE ? $("charted").selectedIndex : null;
  latency.only = $("task-legend").hidden ? null : power.only;
  redraw();
}

function showDecision({ time, devices, power_is_measured: isMeasured, latency_s, no_irs_latency_s }) {
  devices.forEach((device, at) => {
    power.add(isMeasured ? "measured" : "predicted", at, time, words.level(device.power_dbm));
    if (isMeasured) power.add("predicted", at, time, NaN);
    power.add("bare", at, time, words.level(device.no_irs_power_dbm));
  });
  nameDevices(devices.map((device) => device.id));
  const isModelled = time > taskAt + WINDOW_S && devices.some((device) => device.task_bits);
  latency.add("predicted", 0, time, isModelled ? 1e3 * latency_s : NaN);
  latency.add("bare", 0, time, isModelled ? 1e3 * (no_irs_latency_s ?? NaN) : NaN);
  if (isModelled) labelLatencies(false);
}

function showTask({ time, device, latency_s, predicted_s, where, deadline_s }) {
  if (where === "dropped") latency_s = Math.max(latency_s, deadline_s); // as the status counts it
  if (time > taskAt + WINDOW_S) latency.series.clear();
  taskAt = Math.max(taskAt, time);
  if (!deviceIds.includes(device)) nameDevices([...deviceIds, device]);
  labelLatencies(true);
  latency.add("measured", deviceIds.indexOf(device), time, 1e3 * latency_s);
  latency.add("forecast", deviceIds.indexOf(device), time, predicted_s === null ? NaN : 1e3 * predicted_s);
}

function labelLatencies(areTasks) {
  setText($("latency-kind"), areTasks ? "ms, of each task" : "ms, predicted");
  [$("task-legend").hidden, $("model-legend").hidden] = [!areTasks, areTasks];
  chooseDevice();
}

function showTrouble(text) {
  document.body.classList.toggle("stale", text !== null);
  offerButtons(text === null);
  $("gone").hidden = !text;
  if (!text) return;
  setText($("gone"), text);
  setText($("mode"), "not connected", "pill bad");
}

const showGone = (who) => showTrouble(`${who} is gone. What is shown is old. Trying again.`);

async function listSaved() {
  const { names, ids, reason } = await call("GET", "patterns?ids=true").catch((error) => ({ names: [], reason: error.status === 400 && error.message }));
  const chosen = $("names").value;
  $("names").replaceChildren(...names.map((name, at) => new Option(name || `pattern ${at + 1}`, ids[at], false, ids[at] === chosen)));
  $("saved").hidden = !names.length;
  $("unsaved").hidden = !reason;
  setText($("unsaved"), `The saved patterns cannot be read: ${reason}.`);
}

$("hold").onclick = () => run("Holding", () => call("POST", "hold"), beam.target);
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
  const [{ text, value: id }] = $("names").selectedOptions;
  apply(`Calling up ${text}`, "PUT", "pattern", () => ({ id })).then(listSaved);
};
$("charted").onchange = chooseDevice;
$("source").value = source;
$("source").onchange = () => {
  localStorage.setItem("source", (source = $("source").value.trim()));
  if (status) updateBeam();
};
$("source").onkeydown = (event) => {
  if (event.key !== "Enter") return;
  $("source").onchange();
  $("beam").focus();
};
$("login").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", $("token").value.trim());
  showTrouble("Trying that token…");
};

const prefersDark = matchMedia("(prefers-color-scheme: dark)");
function setTheme(isDark) {
  document.documentElement.classList.toggle("dark", isDark);
  drawKey();
  beam.draw();
  redraw();
}
const chosenTheme = () => setTheme((localStorage.getItem("theme") ?? (prefersDark.matches ? "dark" : "light")) === "dark");
chosenTheme();
prefersDark.onchange = chosenTheme;
$("theme").onclick = () => {
  localStorage.setItem("theme", document.documentElement.classList.contains("dark") ? "light" : "dark");
  chosenTheme();
};
offerButtons(false);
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
    else if (event.type === "gone") showGone("The daemon");
    else event.power_dbm.forEach((dbm, at) => power.add("measured", at, event.time, words.level(dbm)));
  },
  lost(error) {
    if (error === null) return showTrouble(""); // the tab is hidden
    $("login").hidden = error.status !== 401;
    if (error.status !== 401) return showGone("The page's server");
    showTrouble(sessionStorage.getItem("token") ? "That token is wrong." : "Give the token.");
  },
});
