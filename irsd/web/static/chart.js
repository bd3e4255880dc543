// The last minute, with a series for each kind of value and each device's id.
//
// A "measured" value is a dot. Any other is a broken line, which stands until the next value of its
// series. NaN ends it.

import { colourOf } from "./devices.js";
import { colour, label, prepare } from "./drawing.js";

const WINDOW_S = 60;
const MARGIN = { left: 46, right: 14, top: 8, bottom: 22 };
const DASHES = { predicted: [7, 4], bare: [2, 3], deadline: [1, 3] };
const DOT = 2.2;

export class Chart {
  constructor(canvas, leastRange) {
    this.canvas = canvas;
    this.leastRange = leastRange;
    this.only = null; // the id of the one device to show
    this.clear();
  }

  clear() {
    this.series = new Map();
  }

  add(kind, id, time, value) {
    const key = `${kind} ${id}`;
    if (!this.series.has(key)) this.series.set(key, { kind, id, points: [] });
    const { points } = this.series.get(key);
    const isLine = kind !== "measured";
    if (isLine && Object.is(points.at(-1)?.value, value)) return;
    points.push({ time, value });
    while (points.length > 1 && points[1].time < time - WINDOW_S) points.shift();
  }

  // Ends the lines of these kinds, but for the devices that are `kept`.
  endLines(kinds, time, kept = []) {
    for (const { kind, id } of this.series.values()) {
      if (kinds.includes(kind) && !kept.includes(id)) this.add(kind, id, time, NaN);
    }
  }

  // Returns each series with the values that reach into the window, and the time at which each ends.
  visible(now) {
    const shown = [...this.series.values()].filter(({ id }) => this.only === null || id === this.only);
    return shown.map(({ kind, id, points }) => {
      const spans = points.map((point, at) => ({ ...point, end: kind === "measured" ? point.time : (points[at + 1]?.time ?? now) }));
      return { kind, id, spans: spans.filter(({ value, end }) => Number.isFinite(value) && end > now - WINDOW_S) };
    });
  }

  // Forgets each series whose last value has left the window, such as those of a device that has gone.
  prune(now) {
    for (const [key, { kind, points }] of this.series) {
      const { time, value } = points.at(-1);
      const hasEnded = kind === "measured" || Number.isNaN(value);
      if (hasEnded && time < now - WINDOW_S) this.series.delete(key);
    }
  }

  draw(now) {
    this.prune(now);
    const { pen, width, height } = prepare(this.canvas);
    const right = width - MARGIN.right;
    const bottom = height - MARGIN.bottom;
    const x = (time) => Math.max(right + ((time - now) / WINDOW_S) * (right - MARGIN.left), MARGIN.left);
    for (let ago = 0; ago <= WINDOW_S; ago += 15) label(pen, ago ? `−${ago} s` : "now", x(now - ago), bottom + 13, "center");

    const series = this.visible(now);
    const values = series.flatMap(({ spans }) => spans.map(({ value }) => value));
    if (!values.length) return label(pen, "nothing in the last minute", width / 2, bottom / 2, "center");
    const { low, high, step } = axis(values, this.leastRange);
    const y = (value) => bottom - ((value - low) / (high - low)) * (bottom - MARGIN.top);
    for (let level = low; level < high + step / 2; level += step) {
      label(pen, +level.toPrecision(6), MARGIN.left - 6, y(level), "right");
      pen.fillStyle = colour("rule");
      pen.fillRect(MARGIN.left, Math.round(y(level)), right - MARGIN.left, 1);
    }

    pen.lineWidth = 1.5;
    for (const { kind, id, spans } of series) {
      pen.strokeStyle = pen.fillStyle = colour(kind === "deadline" ? "ink" : colourOf(id));
      pen.setLineDash(DASHES[kind] ?? []);
      pen.beginPath();
      for (const { time, end, value } of spans) {
        pen.moveTo(x(time), y(value));
        if (kind === "measured") pen.arc(x(time), y(value), DOT, 0, 2 * Math.PI);
        else pen.lineTo(x(end), y(value));
      }
      if (kind === "measured") pen.fill();
      else pen.stroke();
    }
    pen.setLineDash([]);
  }
}

// Returns round limits around the values, and a round step between them.
function axis(values, leastRange) {
  const least = values.reduce((a, b) => Math.min(a, b));
  const most = values.reduce((a, b) => Math.max(a, b));
  const rough = Math.max(most - least, leastRange) / 4;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = [1, 2, 5, 10].map((digit) => digit * power).find((each) => each >= rough);
  return { low: Math.ceil(least / step - 1.01) * step, high: Math.floor(most / step + 1.01) * step, step };
}
