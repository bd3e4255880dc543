// One panel's pattern, which can be painted.

import { ARROWS, clamp, colour, pixels, prepare, ramp } from "./drawing.js";

const MOST_HEIGHT = 290;
const RULED_FROM = 7; // pixels an element
const rgb = (hex) => [1, 3, 5].map((at) => parseInt(hex.trim().slice(at, at + 2), 16));

export class Panel {
  // `first` is the number of its first element in the surface, from 0.
  constructor({ name, rows, cols, bits }, first, painter) {
    Object.assign(this, { name, rows, cols, first, states: 2 ** bits, cursor: [0, 0] });
    this.figure = document.createElement("figure");
    this.canvas = this.figure.appendChild(document.createElement("canvas"));
    this.caption = this.figure.appendChild(document.createElement("figcaption"));
    const canvas = this.canvas;
    canvas.tabIndex = 0;
    canvas.role = "application";
    canvas.ariaLabel = `Pattern of ${name}`;
    canvas.setAttribute("aria-describedby", "paint-hint");
    canvas.style.aspectRatio = `${cols} / ${Math.max(rows, cols / 16)}`;
    canvas.style.maxWidth = `${Math.max((MOST_HEIGHT * cols) / rows, 24)}px`;

    canvas.onpointerdown = (event) => {
      if (event.button !== 0) return;
      canvas.setPointerCapture(event.pointerId);
      this.cursor = this.cellAt(event);
      painter.begin(this, this.element());
    };
    canvas.onpointermove = (event) => {
      if (!canvas.hasPointerCapture(event.pointerId)) return;
      // A quick hand skips cells.
      const [from, to] = [this.cursor, this.cellAt(event)];
      const steps = Math.max(Math.abs(to[0] - from[0]), Math.abs(to[1] - from[1]));
      for (let step = 1; step <= steps; step++) {
        this.cursor = from.map((part, axis) => Math.round(part + ((to[axis] - part) * step) / steps));
        painter.paint(this.element());
      }
    };
    canvas.onpointerup = () => painter.end();
    canvas.onpointercancel = () => painter.cancel();
    canvas.onfocus = canvas.onblur = painter.redraw;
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

  cellAt({ offsetX, offsetY }) {
    const { clientWidth, clientHeight } = this.canvas;
    return this.inside(Math.floor((offsetX / clientWidth) * this.cols), Math.floor((offsetY / clientHeight) * this.rows));
  }

  element() {
    return this.first + this.cursor[1] * this.cols + this.cursor[0];
  }

  draw(states, isConfirmed) {
    const { pen, width, height } = prepare(this.canvas);
    const ends = [rgb(colour("low")), rgb(colour("high"))];
    const shades = Array.from({ length: this.states }, (_, state) => ramp(ends, state / (this.states - 1)));
    pen.imageSmoothingEnabled = false;
    pen.drawImage(pixels(this.cols, this.rows, (cell) => shades[states[this.first + cell]]), 0, 0, width, height);
    const [wide, high] = [width / this.cols, height / this.rows];
    if (Math.min(wide, high) >= RULED_FROM) {
      pen.fillStyle = colour("card");
      for (let col = 1; col < this.cols; col++) pen.fillRect(Math.round(col * wide), 0, 1, height);
      for (let row = 1; row < this.rows; row++) pen.fillRect(0, Math.round(row * high), width, 1);
    }
    if (this.canvas.matches(":focus-visible")) {
      pen.strokeStyle = colour("device-1");
      pen.lineWidth = 3;
      pen.strokeRect(this.cursor[0] * wide, this.cursor[1] * high, wide, high);
    }
    this.figure.classList.toggle("unconfirmed", !isConfirmed);
    this.caption.textContent = `${this.name}, ${this.rows} × ${this.cols}${isConfirmed ? "" : ", not confirmed"}`;
  }
}
