// Everything that is drawn over time: the turns, the powers and the latencies. All is kept by id.

import { Chart } from "./chart.js";
import { colourOf } from "./devices.js";
import { $, keyedChildren, make, setText } from "./dom.js";
import { currentDecision, servedBy } from "./status.js";
import { Turns } from "./turns.js";
import { level } from "./words.js";

const ALL = "*"; // the chooser's key for every device. A device's is its id after a colon.
const PREDICTIONS = ["predicted", "bare"];
const MOST_NAMED = 6; // devices in the legend

export class History {
  constructor(redraw) {
    this.turns = new Turns($("turns"));
    this.power = new Chart($("power"), 8);
    this.latency = new Chart($("latency"), 2);
    this.ids = [];
    this.clear();
    $("charted").onchange = () => {
      const chosen = $("charted").value;
      this.power.only = this.latency.only = chosen === ALL ? null : chosen.slice(1);
      redraw();
    };
  }

  clear() {
    [this.turns, this.power, this.latency].forEach((view) => view.clear());
    this.hasTasks = false; // the model's latency is then left out
    this.hasDecision = false;
    this.withdrawnAt = -Infinity;
    this.served = [];
  }

  // Only a device that is served is drawn. The others' powers would hide what its beam does.
  addDecision(decision, time) {
    this.hasDecision = true;
    this.served = servedBy(decision);
    this.turns.begin(time, this.served);
    this.power.endLines(PREDICTIONS, time, this.served);
    this.latency.endLines(PREDICTIONS, time, this.hasTasks ? [] : this.served);
    for (const device of decision.devices.filter(({ task_bits }) => task_bits)) {
      const { id } = device;
      if (decision.power_is_measured) this.power.add("measured", id, time, level(device.power_dbm));
      this.power.add("predicted", id, time, level(device.power_dbm));
      this.power.add("bare", id, time, level(device.no_irs_power_dbm));
      if (this.hasTasks) continue;
      this.latency.add("predicted", id, time, 1e3 * device.latency_s);
      this.latency.add("bare", id, time, 1e3 * (device.no_irs_latency_s ?? NaN));
    }
  }

  withdraw(time) {
    this.served = [];
    this.turns.begin(time, []);
    [this.power, this.latency].forEach((chart) => chart.endLines(PREDICTIONS, time));
    this.hasDecision = false;
    this.withdrawnAt = time;
  }

  addReading({ time, devices, power_dbm }) {
    devices.forEach((id, at) => {
      if (!this.served.length || this.served.includes(id)) this.power.add("measured", id, time, level(power_dbm[at]));
    });
  }

  addTask({ time, device, latency_s, where, deadline_s }) {
    if (!this.hasTasks) this.latency.clear();
    this.hasTasks = true;
    // A dropped frame counts as its deadline, as in the status.
    const counted_s = where === "dropped" ? Math.max(latency_s, deadline_s) : latency_s;
    this.latency.add("measured", device, time, 1e3 * counted_s);
    this.latency.add("deadline", device, time, 1e3 * (deadline_s ?? NaN));
  }

  showStatus(status, ids) {
    // A decision may be older than the past that the server keeps, and still hold.
    const decision = currentDecision(status);
    const isNews = !this.hasDecision && status.time > this.withdrawnAt; // a status may be overtaken
    if (decision && isNews) this.addDecision(decision, status.time - status.decision_age_s);
    if (!this.hasTasks && Object.keys(status.tasks).length) {
      this.latency.clear();
      this.hasTasks = true;
    }

    // A device that was chosen stays on offer, even if it has gone.
    const chosen = $("charted").value || ALL;
    const keys = [...new Set([ALL, ...ids.map((id) => `:${id}`), chosen])];
    keyedChildren($("charted"), keys, (key) => new Option(key === ALL ? "all" : key.slice(1), key));
    $("charted").value = chosen;
    $("choice").hidden = keys.length < 3;
    keyedChildren($("named"), ids.slice(0, MOST_NAMED), (id) => {
      const name = make("b", id);
      name.style.color = `var(--${colourOf(id)})`;
      return name;
    });

    this.ids = ids;
    $("strip").hidden = ids.length < 2;
    setText($("latency-kind"), this.hasTasks ? "ms, measured for each task" : "ms, predicted");
    $("task-legend").hidden = !this.hasTasks;
    $("model-legend").hidden = this.hasTasks;
  }

  draw(now) {
    this.turns.draw(now, this.ids);
    this.power.draw(now);
    this.latency.draw(now);
  }
}
