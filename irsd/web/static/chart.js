// The last minute. What was measured is dots, and what was predicted is broken lines, or rings for single tasks.

import { colour, label, prepare } from "./drawing.js";

export const WINDOW_S = 60;
const JOINED_S = 10; // a prediction is drawn up to the next one, if that comes so soon
const STANDS_S = 2; // and otherwise for this long
const MARGIN = { left: 46, right: 14, top: 8, bottom: 22 };
const DASHES = { predicted: [7, 4], bare: [2, 3] };
const RADII = { measured: 2.2, forecast: 3.2 };

export class Chart {
  constructor(canvas, leastRange) {
    Object.assign(this, { canvas, leastRange, series: new Map(), only: null });
  }

  add(kind, device, time, value) {
    const key = `${kind} ${device}`;
    if (!this.series.has(key)) this.series.set(key, { kind, device, points: [] });
    const { points } = this.series.get(key);
    points.push([time, value ?? NaN]);
    while (points.length > 1 && points[1][0] < time - WINDOW_S) points.shift();
  }

  // From here no prediction describes the surface.
  interrupt(time) {
    for (const { kind, points } of this.series.values()) {
      if (!RADII[kind] && !Number.isNaN(points.at(-1)[1])) points.push([time, NaN]);
    }
  }

  draw(now) {
    const { pen, width, height } = prepare(this.canvas);
    const [right, bottom] = [width - MARGIN.right, height - MARGIN.bottom];
    const shown = [...this.series.values()].filter(({ device }) => this.only === null || device === this.only);
    const end = (points, at) => (points[at + 1]?.[0] < points[at][0] + JOINED_S ? points[at + 1][0] : Math.min(points[at][0] + STANDS_S, now));
    const values = shown
      .flatMap(({ kind, points }) => points.filter(([time], at) => (RADII[kind] ? time : end(points, at)) > now - WINDOW_S))
      .map(([, value]) => value)
      .filter(Number.isFinite);
    const x = (time) => right + ((time - now) / WINDOW_S) * (right - MARGIN.left);
    for (let ago = 0; ago <= WINDOW_S; ago += 15) label(pen, ago ? `−${ago} s` : "now", x(now - ago), bottom + 13, "center");
    if (!values.length) return label(pen, "nothing in the last minute", width / 2, bottom / 2, "center");

    const [least, most] = [Math.min(...values), Math.max(...values)];
    const rough = Math.max(most - least, this.leastRange) / 4;
    const step = [1, 2, 5, 10].map((digit) => digit * 10 ** Math.floor(Math.log10(rough))).find((own) => own >= rough);
    const [low, high] = [Math.ceil(least / step - 1.01) * step, Math.floor(most / step + 1.01) * step];
    const y = (value) => bottom - ((value - low) / (high - low)) * (bottom - MARGIN.top);
    for (let level = low; level < high + step / 2; level += step) {
      label(pen, +level.toPrecision(6), MARGIN.left - 6, y(level), "right");
      pen.fillStyle = colour("rule");
      pen.fillRect(MARGIN.left, Math.round(y(level)), right - MARGIN.left, 1);
    }

    pen.save();
    pen.beginPath();
    pen.rect(MARGIN.left, 0, width, bottom + 3);
    pen.clip();
    for (const { kind, device, points } of shown) {
      const hue = this.only === null ? device : 0;
      pen.strokeStyle = pen.fillStyle = colour(kind === "bare" && !hue ? "faint" : `device-${hue}`);
      pen.lineWidth = RADII[kind] ? 1 : 1.5;
      pen.setLineDash(DASHES[kind] ?? []);
      pen.beginPath();
      points.forEach(([time, value], at) => {
        if (Number.isNaN(value)) return;
        if (RADII[kind]) {
          pen.moveTo(x(time) + RADII[kind], y(value));
          return pen.arc(x(time), y(value), RADII[kind], 0, 2 * Math.PI);
        }
        const left = Math.max(x(time), 0);
        pen[Number.isFinite(points[at - 1]?.[1]) && end(points, at - 1) === time ? "lineTo" : "moveTo"](left, y(value));
        pen.lineTo(Math.max(x(end(points, at)), 0), y(value));
      });
      pen[kind === "measured" ? "fill" : "stroke"]();
    }
    pen.restore();
  }
}
