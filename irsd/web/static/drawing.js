// What the canvases share.

export const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);
export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
export const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

// Returns a cleared context that draws in CSS pixels, and is sharp on any screen.
export function prepare(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  const size = [width, height].map((side) => Math.round(side * devicePixelRatio));
  if (canvas.width !== size[0] || canvas.height !== size[1]) [canvas.width, canvas.height] = size;
  const pen = canvas.getContext("2d");
  pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  pen.clearRect(0, 0, width, height);
  pen.font = "12px system-ui, sans-serif";
  pen.textBaseline = "middle";
  return { pen, width, height };
}

// Returns an image with one pixel for each cell. `rgbAt` takes a cell's number, in reading order.
export function pixels(cols, rows, rgbAt) {
  const image = new ImageData(cols, rows);
  image.data.fill(255);
  for (let cell = 0; cell < cols * rows; cell++) image.data.set(rgbAt(cell), 4 * cell);
  const canvas = Object.assign(document.createElement("canvas"), { width: cols, height: rows });
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

export function ramp(stops, share) {
  const at = clamp(share, 0, 0.9999) * (stops.length - 1);
  const [low, high] = stops.slice(Math.floor(at));
  return low.map((part, index) => part + (high[index] - part) * (at % 1));
}

export function label(pen, text, x, y, align) {
  pen.fillStyle = colour("faint");
  pen.textAlign = align;
  pen.fillText(text, x, y);
}
