// The beam over azimuth and elevation, in which a direction can be chosen.

import { colourOf } from "./devices.js";
import { ARROWS, clamp, colour, label, pixels, prepare, ramp } from "./drawing.js";

const FLOOR_DB = -30;
const SHADES = [[8, 12, 32], [38, 40, 110], [26, 118, 170], [70, 200, 170], [255, 244, 150]];
const LONGEST_NAME = 14;
const LINE = 14; // pixels
const NAME_OFFSETS = [-18, 18, -32, 32, -46, 46];
const MARGIN = { left: 50, right: 62, top: 6, bottom: 36 };

export class Beam {
  constructor(canvas, { pointed, aim }) {
    Object.assign(this, { canvas, cursor: [0, 0], beam: null, target: null, devices: [] });
    const point = (azimuth, elevation) => {
      this.cursor = [clamp(azimuth, -this.reach[0], this.reach[0]), clamp(elevation, -this.reach[1], this.reach[1])];
      pointed(...this.cursor);
    };
    const isOnMap = ({ offsetX, offsetY }) => {
      if (!this.beam) return false;
      const [x, y, width, height] = this.area;
      const shares = [(2 * (offsetX - x)) / width - 1, 1 - (2 * (offsetY - y)) / height];
      point(...shares.map((share, axis) => Math.round(share * this.reach[axis])));
      return shares.every((share) => Math.abs(share) <= 1);
    };
    canvas.onpointermove = isOnMap;
    canvas.onclick = (event) => isOnMap(event) && aim(this.cursor);
    canvas.onfocus = canvas.onblur = () => this.draw();
    canvas.onkeydown = (event) => {
      if (!this.beam) return;
      if (event.key in ARROWS) {
        const [across, down] = ARROWS[event.key].map((part) => part * (event.shiftKey ? 1 : 5));
        point(this.cursor[0] + across, this.cursor[1] - down);
        this.draw();
      } else if (event.key === "Enter" || event.key === " ") aim(this.cursor);
      else return;
      event.preventDefault();
    };
  }

  show(beam) {
    const gains = beam.gain_db.flat();
    this.image = pixels(beam.azimuth_deg.length, beam.elevation_deg.length, (cell) => ramp(SHADES, 1 - gains[cell] / FLOOR_DB));
    this.reach = [beam.azimuth_deg.at(-1), beam.elevation_deg[0]];
    this.beam = beam;
    this.draw();
  }

  draw() {
    const { pen, width: wide, height: high } = prepare(this.canvas);
    if (!this.beam) return;
    this.area = [MARGIN.left, MARGIN.top, wide - MARGIN.left - MARGIN.right, high - MARGIN.top - MARGIN.bottom];
    const [x, y, width, height] = this.area;
    const place = ([azimuth, elevation]) => [
      x + (width * (1 + azimuth / this.reach[0])) / 2,
      y + (height * (1 - elevation / this.reach[1])) / 2,
    ];
    // The samples at the edges are at the centres of their pixels.
    pen.drawImage(this.image, 0.5, 0.5, this.image.width - 1, this.image.height - 1, ...this.area);
    for (let deg = -60; deg <= 60; deg += 30) label(pen, `${deg}°`, place([deg, 0])[0], y + height + 12, "center");
    for (let deg = -40; deg <= 40; deg += 20) label(pen, `${deg}°`, x - 5, place([0, deg])[1], "right");
    label(pen, "azimuth", x + width / 2, y + height + 28, "center");
    pen.save();
    pen.rotate(-Math.PI / 2);
    label(pen, "elevation", -y - height / 2, 7, "center");
    pen.restore();
    pen.drawImage(pixels(1, 64, (cell) => ramp(SHADES, 1 - cell / 63)), x + width + 8, y, 8, height);
    for (let db = 0; db >= FLOOR_DB; db -= 10) label(pen, `${db} dB`, x + width + 20, y + (height * db) / FLOOR_DB, "left");

    const names = [];
    const marks = [[this.beam.from, "source"], [this.target, "aimed"], [this.canvas.matches(":focus-visible") && this.cursor, ""]];
    for (const [angles, name] of marks.filter(([own]) => own)) {
      const [left, top] = place(angles);
      pen.strokeStyle = pen.fillStyle = name ? "#fff" : "#ff9b57";
      pen.lineWidth = 1.5;
      pen.beginPath();
      pen.arc(left, top, 8, 0, 2 * Math.PI);
      pen.stroke();
      if (name) names.push([name, left, top]);
    }
    for (const [id, angles] of this.devices) {
      const [left, top] = place(angles);
      pen.beginPath();
      for (const [right, down] of [[0, -7], [7, 0], [0, 7], [-7, 0]]) pen.lineTo(left + right, top + down);
      pen.closePath();
      pen.fillStyle = colour(colourOf(id));
      pen.fill();
      pen.strokeStyle = "#fff";
      pen.lineWidth = 1.5;
      pen.stroke();
      names.push([id.slice(0, LONGEST_NAME), left, top]);
    }
    nameMarks(pen, names);
  }
}

// Writes each name at the nearest height that is free, in white on a dark edge, which shows on any shade.
function nameMarks(pen, names) {
  Object.assign(pen, { textAlign: "center", lineJoin: "round", lineWidth: 3, strokeStyle: "#080c20", fillStyle: "#fff" });
  const taken = names.map(([, x, y]) => ({ x, y, half: LINE / 2 })); // by the marks themselves
  for (const [name, x, markY] of names) {
    const half = pen.measureText(name).width / 2 + 2;
    const isFree = (y) => taken.every((box) => Math.abs(box.x - x) > box.half + half || Math.abs(box.y - y) >= LINE);
    const heights = NAME_OFFSETS.map((offset) => markY + offset);
    const y = heights.find(isFree) ?? heights[0];
    taken.push({ x, y, half });
    pen.strokeText(name, x, y);
    pen.fillText(name, x, y);
  }
}
