// One panel's pattern, which can be painted.

import { ARROWS, clamp, colour, pixels, prepare, ramp } from "./drawing.js";

const MOST_HEIGHT = 290;
const LEAST_SIDE = 1 / 16; // of the longer one, so that a single row can be seen
const RULED_FROM = 7; // pixels an element
const rgb = (hex) => [1, 3, 5].map((at) => parseInt(hex.trim().slice(at, at + 2), 16));

export const shades = (states) => Array.from({ length: states }, (_, state) => ramp([rgb(colour("low")), rgb(colour("high"))], state / (states - 1)));

// Puts the panels where they are, at one scale. Those with no centre stand side by side.
export function layOut(holder, panels, described) {
  const usual = described.find((own) => own.pitch_m)?.pitch_m ?? [0.025, 0.025];
  const sizes = described.map(({ rows, cols, pitch_m: pitch }) => [cols * (pitch ?? usual)[1], rows * (pitch ?? usual)[0]]);
  let edge = -sizes.reduce((sum, [width]) => sum + width, 0) / 2;
  const boxes = sizes.map(([width, height], at) => {
    const middle = (edge += width) - width / 2;
    const [x, y] = described[at].centre_m ?? [middle, 0];
    const [wide, high] = [Math.max(width, LEAST_SIDE * height), Math.max(height, LEAST_SIDE * width)];
    return [x - wide / 2, -y - high / 2, x + wide / 2, -y + high / 2];
  });
  const [left, top, right, bottom] = [Math.min, Math.min, Math.max, Math.max].map((end, side) => end(...boxes.map((box) => box[side])));
  const [width, height] = [right - left, bottom - top];
  Object.assign(holder.style, { aspectRatio: `${width} / ${height}`, maxWidth: `${(MOST_HEIGHT * width) / height}px` });
  boxes.forEach((box, at) => {
    const shares = [(box[0] - left) / width, (box[1] - top) / height, (box[2] - box[0]) / width, (box[3] - box[1]) / height];
    ["left", "top", "width", "height"].forEach((side, n) => (panels[at].figure.style[side] = `${100 * shares[n]}%`));
    const isLowest = box[3] > bottom - 0.01 * height;
    panels[at].figure.classList.toggle("lowest", isLowest);
    panels[at].figure.classList.toggle("highest", !isLowest && box[1] < top + 0.01 * height);
  });
  holder.replaceChildren(...panels.map((panel) => panel.figure));
}

export class Panel {
  // `first` is the number of its first element in the surface, from 0.
  constructor({ name, rows, cols, bits, dead = [] }, first, painter) {
    Object.assign(this, { name, rows, cols, first, dead, states: 2 ** bits, cursor: [0, 0] });
    this.figure = document.createElement("figure");
    this.canvas = this.figure.appendChild(document.createElement("canvas"));
    this.caption = this.figure.appendChild(document.createElement("figcaption"));
    const canvas = this.canvas;
    canvas.tabIndex = 0;
    canvas.role = "application";
    canvas.ariaLabel = `Pattern of ${name}`;
    canvas.setAttribute("aria-describedby", "paint-hint");

    canvas.onpointerdown = (event) => {
      if (event.button !== 0) return;
      canvas.setPointerCapture(event.pointerId);
      this.pointer = this.cellAt(event);
      this.cursor = this.inside(...this.pointer);
      painter.begin(this, this.element());
    };
    canvas.onpointermove = (event) => {
      if (!canvas.hasPointerCapture(event.pointerId)) return;
      // A quick hand skips cells.
      const from = this.pointer;
      const to = this.cellAt(event);
      this.pointer = to;
      const steps = Math.max(Math.abs(to[0] - from[0]), Math.abs(to[1] - from[1]));
      for (let step = 1; step <= steps; step++) {
        const [col, row] = from.map((part, axis) => Math.round(part + ((to[axis] - part) * step) / steps));
        if (col < 0 || col >= this.cols || row < 0 || row >= this.rows) continue;
        this.cursor = [col, row];
        painter.paint(this.element());
      }
    };
    canvas.onpointerup = () => painter.end();
    canvas.onpointercancel = () => painter.cancel();
    canvas.onfocus = canvas.onblur = () => painter.redraw();
    canvas.onkeydown = (event) => {
      if (event.key in ARROWS) {
        const [across, down] = ARROWS[event.key].map((part) => part * (event.shiftKey ? 8 : 1));
        this.cursor = this.inside(this.cursor[0] + across, this.cursor[1] + down);
        canvas.ariaLabel = `Pattern of ${name}, row ${this.cursor[1] + 1}, column ${this.cursor[0] + 1}`;
        painter.redraw();
      } else if (event.key === " " || event.key === "Enter") {
        painter.begin(this, this.element());
        painter.end();
      } else return;
      event.preventDefault();
    };
  }

  inside(col, row) {
    return [clamp(col, 0, this.cols - 1), clamp(row, 0, this.rows - 1)];
  }

  // The cell may be outside the panel.
  cellAt({ offsetX, offsetY }) {
    const { clientWidth, clientHeight } = this.canvas;
    return [Math.floor((offsetX / clientWidth) * this.cols), Math.floor((offsetY / clientHeight) * this.rows)];
  }

  element() {
    return this.first + this.cursor[1] * this.cols + this.cursor[0];
  }

  draw(states, isConfirmed) {
    const { pen, width, height } = prepare(this.canvas);
    const own = shades(this.states);
    pen.imageSmoothingEnabled = false;
    pen.drawImage(pixels(this.cols, this.rows, (cell) => own[states[this.first + cell]]), 0, 0, width, height);
    const [wide, high] = [width / this.cols, height / this.rows];
    if (Math.min(wide, high) >= RULED_FROM) {
      pen.fillStyle = colour("card");
      for (let col = 1; col < this.cols; col++) pen.fillRect(Math.round(col * wide), 0, 1, height);
      for (let row = 1; row < this.rows; row++) pen.fillRect(0, Math.round(row * high), width, 1);
    }
    pen.strokeStyle = colour("bad");
    pen.lineWidth = Math.min(2, wide);
    pen.beginPath();
    for (const number of this.dead) {
      const [x, y] = [((number - 1) % this.cols) * wide, Math.floor((number - 1) / this.cols) * high];
      for (const [from, to] of [[y, y + high], [y + high, y]]) {
        pen.moveTo(x, from);
        pen.lineTo(x + wide, to);
      }
    }
    pen.stroke();
    if (this.canvas.matches(":focus-visible")) {
      pen.strokeStyle = colour("device-1");
      pen.lineWidth = 3;
      pen.strokeRect(this.cursor[0] * wide, this.cursor[1] * high, wide, high);
    }
    this.figure.classList.toggle("unconfirmed", !isConfirmed);
    const caption = `${isConfirmed ? "" : "not confirmed: "}${this.name}, ${this.rows} × ${this.cols}`;
    if (this.caption.textContent !== caption) this.caption.textContent = this.figure.title = caption;
  }
}
