// Whom the surface has served, as one lane for each device.

import { colourOf } from "./devices.js";
import { colour, label, prepare } from "./drawing.js";

const WINDOW_S = 10; // short, since a turn lasts a tenth of a second
const MOST_LANES = 8;
const LANE = 16; // pixels
const MARGIN = { left: 84, right: 14, bottom: 18 };

export class Turns {
  constructor(canvas) {
    this.canvas = canvas;
    this.clear();
  }

  clear() {
    this.turns = []; // each lasts until the next
  }

  begin(time, served) {
    const last = this.turns.at(-1);
    if (last && (time < last.time || last.served.join("\n") === served.join("\n"))) return;
    this.turns.push({ time, served });
    while (this.turns.length > 1 && this.turns[1].time < time - WINDOW_S) this.turns.shift();
  }

  draw(now, ids) {
    const lanes = ids.slice(0, MOST_LANES);
    this.canvas.style.height = `${lanes.length * LANE + MARGIN.bottom}px`;
    const { pen, width, height } = prepare(this.canvas);
    const span = width - MARGIN.left - MARGIN.right;
    const x = (time) => MARGIN.left + span * Math.min(Math.max(1 + (time - now) / WINDOW_S, 0), 1);
    for (const ago of [10, 5, 0]) label(pen, ago ? `−${ago} s` : "now", x(now - ago), height - 8, "center");

    lanes.forEach((id, lane) => {
      const top = lane * LANE + 2;
      label(pen, id.length > 11 ? `${id.slice(0, 10)}…` : id, 0, top + LANE / 2 - 2, "left");
      pen.fillStyle = colour("back");
      pen.fillRect(MARGIN.left, top, span, LANE - 4);
      pen.fillStyle = colour(colourOf(id));
      this.turns.forEach(({ time, served }, at) => {
        if (!served.includes(id)) return;
        const end = this.turns[at + 1]?.time ?? now;
        const thickness = served.length > 1 ? 4 : LANE - 4; // a shared surface is a thin bar
        pen.fillRect(x(time), top + (LANE - 4 - thickness) / 2, x(end) - x(time), thickness);
      });
    });
  }
}
