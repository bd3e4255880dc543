// Joins the server's events to the views, and the controls to the commands.
//
//   devices.js   a card for each device        history.js    the turns and the charts
//   surface.js   the panels and their painting sky.js        the beam
//   notice.js    the message at the top        commands.js   what the controls do

import { follow } from "./api.js";
import { Commands } from "./commands.js";
import { showDevices } from "./devices.js";
import { $, keyedChildren, make, setText } from "./dom.js";
import { History } from "./history.js";
import * as notice from "./notice.js";
import { Sky } from "./sky.js";
import { areBoardsUp } from "./status.js";
import { Surface } from "./surface.js";
import * as words from "./words.js";

const OVERTAKEN_S = 3; // a status that is older still is of a daemon that has restarted

const page = {
  status: null,
  isStale: true, // the status is old, since the daemon or the server does not answer
  isDrawDue: false,

  show(status) {
    // An event may come after a command's newer reply, and the next stroke would then undo the last.
    const olderBy = this.status ? this.status.uptime_s - status.uptime_s : 0;
    if (olderBy > 0 && olderBy < OVERTAKEN_S && !this.isStale) return;
    this.status = status;
    notice.review(status);
    showTrouble(null);

    const [mode, tone] = words.mode(status);
    setText($("mode"), mode, `pill ${tone}`);
    $("emulated").hidden = !status.panels.some((panel) => panel.emulated);
    const ids = showDevices($("devices"), status);
    $("no-devices").hidden = ids.length > 0;
    history.showStatus(status, ids);
    surface.show(status);
    showHealth(words.health(status));
    sky.update();
    this.redraw();
  },

  redraw() {
    if (this.isDrawDue || !this.status) return;
    this.isDrawDue = true;
    requestAnimationFrame(() => {
      this.isDrawDue = false;
      surface.draw(this.status);
      history.draw(this.status.time);
      sky.draw();
    });
  },
};

const commands = new Commands(page);
const history = new History(() => page.redraw());
const surface = new Surface(page, commands);
const sky = new Sky(page, commands);

function showHealth(rows) {
  const newRow = () => {
    const row = make("li");
    row.append(make("span"), make("b"), make("small"));
    return row;
  };
  keyedChildren($("health"), rows.map((_, at) => `${at}`), newRow).forEach((row, at) => {
    const [name, state, tone, detail] = rows[at];
    setText(row.children[0], `${name}: `);
    setText(row.children[1], state, tone);
    setText(row.children[2], detail && ` · ${detail}`);
  });
}

function offerButtons() {
  const { status, isStale } = page;
  const canRead = !isStale && status.sounding?.has_radio && areBoardsUp(status);
  $("hold").disabled = isStale || (status.mode === "held" && !commands.waiting);
  $("resume").disabled = isStale || !status.held;
  $("sound").disabled = $("measure").disabled = !canRead;
  $("saved").querySelector("button").disabled = isStale;
}

// With null there is none. With an empty text the page is only not listening.
function showTrouble(text) {
  page.isStale = text !== null;
  document.body.classList.toggle("stale", page.isStale);
  offerButtons();
  $("gone").hidden = !text;
  if (!text) return;
  setText($("gone"), text);
  setText($("mode"), "not connected", "pill bad");
}

const showGone = (who) => showTrouble(`${who} is gone. What is shown is old. Trying again.`);

$("hold").onclick = () => commands.hold();
$("resume").onclick = () => commands.resume();
$("measure").onclick = () => commands.measure();
$("sound").onclick = () => commands.sound();
$("login").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", $("token").value.trim());
  showTrouble("Trying that token…");
};

const prefersDark = matchMedia("(prefers-color-scheme: dark)");
function applyTheme() {
  const theme = localStorage.getItem("theme") ?? (prefersDark.matches ? "dark" : "light");
  document.documentElement.classList.toggle("dark", theme === "dark");
  surface.drawKey();
  page.redraw();
}
applyTheme();
prefersDark.onchange = applyTheme;
$("theme").onclick = () => {
  localStorage.setItem("theme", document.documentElement.classList.contains("dark") ? "light" : "dark");
  applyTheme();
};
offerButtons();
window.onresize = () => page.redraw();
window.onfocus = () => surface.listSaved(); // `irsd save` may have added one

const handlers = {
  status(status) {
    if (page.isStale) surface.listSaved();
    page.show(status);
  },
  decision: (decision) => history.addDecision(decision, decision.time),
  reading: (reading) => history.addReading(reading),
  task: (task) => history.addTask(task),
  withdrawn: ({ time }) => history.withdraw(time),
  gone: () => showGone("The daemon"),
};

follow({
  opened() {
    $("login").hidden = true;
    history.clear(); // the server sends the recent past
  },
  event: (event) => handlers[event.type](event),
  lost(error) {
    if (error === null) return showTrouble(""); // the tab is hidden
    $("login").hidden = error.status !== 401;
    if (error.status !== 401) return showGone("The page's server");
    showTrouble(sessionStorage.getItem("token") ? "That token is wrong." : "Give the token.");
  },
});
