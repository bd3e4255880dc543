// The panels, their painting, and the saved patterns.

import { call } from "./api.js";
import { $, make, setText } from "./dom.js";
import { Panel, layOut, shades } from "./panel.js";
import { digitsOf, servingStates } from "./status.js";
import { storedBeam } from "./words.js";

const shapeOf = (panels) => JSON.stringify(panels.map(({ name, rows, cols, bits, pitch_m, centre_m, dead }) => [name, rows, cols, bits, pitch_m, centre_m, dead]));

export class Surface {
  constructor(page, commands) {
    this.page = page;
    this.commands = commands;
    this.panels = [];
    this.shape = "";
    this.edits = new Map(); // painted states by element, which the daemon has yet to take
    this.stroke = null; // the state that is being painted, and its cells, while the pointer is down
    this.savedOn = { digits: "", name: null }; // the name of the pattern with those digits
    $("saved").onsubmit = (event) => {
      event.preventDefault();
      const [{ text, value: id }] = $("names").selectedOptions;
      commands.apply(`Calling up ${text}`, "PUT", "pattern", () => ({ id })).then(() => this.listSaved());
    };
  }

  get storesBeams() {
    return this.page.status.panels.some((panel) => panel.stores_beams);
  }

  // What a panel calls while it is painted

  redraw() {
    this.page.redraw();
  }

  begin(panel, element) {
    if (this.storesBeams) return;
    const brush = $("brush").value;
    const state = brush === "" ? (this.painted()[element] + 1) % panel.states : Math.min(brush, panel.states - 1);
    this.stroke = { state, cells: new Map() };
    this.paint(element);
  }

  paint(element) {
    if (!this.stroke) return;
    this.edits.set(element, this.stroke.state);
    this.stroke.cells.set(element, this.stroke.state);
    this.redraw();
  }

  // A stroke is laid over the pattern that serves when its turn comes, so it undoes nothing before it.
  async end() {
    if (!this.stroke) return;
    const { cells } = this.stroke;
    this.stroke = null;
    await this.commands.apply("Painting", "PUT", "pattern", () => ({ states: this.painted(cells) }));
    if (!this.commands.waiting && !this.stroke) this.cancel();
  }

  cancel() {
    this.edits = new Map();
    this.stroke = null;
    this.redraw();
  }

  painted(changes = this.edits) {
    const states = [...servingStates(this.page.status)];
    changes.forEach((state, element) => (states[element] = state));
    return states;
  }

  // The view

  show(status) {
    if (shapeOf(status.panels) !== this.shape) this.build(status.panels);
    $("panels").hidden = $("key").hidden = this.storesBeams && !status.stored?.has_states;
    $("paint-hint").hidden = this.storesBeams;
    const digits = digitsOf(status);
    if (status.held && !$("saved").hidden && digits !== this.savedOn.digits) this.askName(digits);

    let on = this.storesBeams ? "No stored beam is known to be on." : "";
    if (status.stored) on = `On: ${storedBeam(status.stored)}.`;
    else if (this.savedOn.digits === digits && this.savedOn.name) on = `On: the saved pattern “${this.savedOn.name}”.`;
    setText($("stored-beam"), on);
  }

  async askName(digits) {
    this.savedOn = { digits, name: null };
    const reply = await call("GET", "patterns/on").catch(() => null);
    if (reply && this.savedOn.digits === digits) this.savedOn = reply;
  }

  build(described) {
    this.shape = shapeOf(described);
    let first = 0;
    this.panels = described.map((each) => {
      const panel = new Panel(each, first, this);
      first += each.rows * each.cols;
      return panel;
    });
    layOut($("panels"), this.panels, described);
    const states = Math.max(...this.panels.map((panel) => panel.states));
    const options = Array.from({ length: states }, (_, state) => new Option(`state ${state}`, state));
    $("brush").replaceChildren(new Option("next state", ""), ...options);
    $("brushes").hidden = states === 2 || this.storesBeams;
    this.drawKey();
    this.cancel();
  }

  // Panels with different numbers of states have different shades, so each number gets a line.
  drawKey() {
    const counts = [...new Set(this.panels.map((panel) => panel.states))].sort((a, b) => a - b);
    const lines = counts.map((count) => {
      const line = make("p", "", "legend");
      if (counts.length > 1) line.append(make("span", `${Math.log2(count)}-bit panels:`));
      shades(count).forEach((shade, state) => {
        const swatch = make("i");
        swatch.style.background = `rgb(${shade.join(" ")})`;
        line.appendChild(make("span", state ? `${state}` : "state 0")).prepend(swatch);
      });
      return line;
    });
    if (this.panels.some((panel) => panel.dead.length)) lines.at(-1).append(make("b", "× dead", "bad"));
    $("key").replaceChildren(...lines);
  }

  draw(status) {
    const states = this.painted();
    this.panels.forEach((panel, at) => {
      const { up, confirmed } = status.panels[at];
      panel.draw(states, !this.edits.size && up && (confirmed || !status.held));
    });
  }

  async listSaved() {
    const none = (error) => ({ names: [], reason: error.status === 400 && error.message });
    const { names, ids, reason } = await call("GET", "patterns?ids=true").catch(none);
    const chosen = $("names").value;
    $("names").replaceChildren(...names.map((name, at) => new Option(name || `pattern ${at + 1}`, ids[at], false, ids[at] === chosen)));
    $("saved").hidden = !names.length;
    $("unsaved").hidden = !reason;
    setText($("unsaved"), `The saved patterns cannot be read: ${reason}.`);
    this.savedOn = { digits: "", name: null }; // the file may have changed
  }
}
