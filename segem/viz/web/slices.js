// A volume's report: one slice at a time, of the stacks that `_stack` in _volumes.py packs.

import { byId, element, unpacked } from "./dom.js";

const MARGIN = 22; // around the picture, for a scan's letters
const TINT = 70; // of 255
const WHITE = [255, 255, 255];
const WHEEL_STEP = 40; // pixels of scrolling or, below, of dragging, for each slice
const DRAG_STEP = 4;

const { palette, stacks } = JSON.parse(byId("slices").textContent);
const [viewport, stage, slider] = ["viewport", "stage", "slice"].map(byId);
let stack;
let drawings = 0;

/** The labels of the slice that is shown, and its objects' numbers if there are any. */
function planes() {
  const area = stack.rows * stack.columns;
  const plane = (n) => stack.bytes.subarray(n * area, (n + 1) * area);
  return [plane(stack.at), plane(stack.places.length + stack.at)];
}

/** Drawn at the screen's resolution, so that lines stay thin at any size of voxel. */
function veil(width, height) {
  const [labels, objects] = planes();
  const regions = objects.length ? objects : labels;
  const cells = (count, size) => Array.from({ length: size }, (_, n) => Math.floor(((n + 0.5) * count) / size));
  const columns = cells(stack.columns, width);
  const rows = cells(stack.rows, height).map((row) => row * stack.columns);
  const [outlines, tint] = [byId("outlines").checked, byId("tint").checked ? TINT : 0];
  const pen = Math.ceil(devicePixelRatio / 2);
  const picture = new ImageData(width, height);
  for (let y = 0, at = 0; y < height; y++) {
    const [row, above, below] = [rows[y], rows[y - pen] ?? rows[y], rows[y + pen] ?? rows[y]];
    for (let x = 0; x < width; x++, at += 4) {
      const column = columns[x];
      const own = regions[row + column];
      const isEdge =
        outlines && own > 0 &&
        (own !== regions[above + column] || own !== regions[below + column] ||
          own !== regions[row + (columns[x - pen] ?? column)] || own !== regions[row + (columns[x + pen] ?? column)]);
      const label = labels[row + column];
      const color = isEdge && objects.length ? WHITE : palette[label];
      for (let n = 0; n < 3; n++) picture.data[at + n] = color[n];
      picture.data[at + 3] = isEdge ? 255 : label && tint;
    }
  }
  const canvas = element("canvas", { width, height });
  canvas.getContext("2d").putImageData(picture, 0, 0);
  return canvas;
}

async function draw() {
  const turn = ++drawings;
  const photo = element("img", { src: stack.photos[stack.at] });
  await photo.decode();
  if (turn !== drawings) return;
  const room = (side) => Math.max(1, side - 2 * MARGIN);
  const wide = Math.min(room(viewport.clientWidth), room(viewport.clientHeight) * stack.aspect);
  const sides = [wide, wide / stack.aspect].map((side) => Math.max(1, side));
  [stage.style.width, stage.style.height] = sides.map((side) => `${side}px`);
  [stage.width, stage.height] = sides.map((side) => Math.ceil(side * devicePixelRatio));
  const context = stage.getContext("2d");
  context.drawImage(photo, 0, 0, stage.width, stage.height);
  context.drawImage(veil(stage.width, stage.height), 0, 0);
  byId("place").textContent = `${stack.title}: slice ${stack.places[stack.at]} along axis ${stack.axis}`;
  byId("pointed").textContent = "";
}

function go(to) {
  slider.value = stack.at = Math.min(Math.max(to, 0), stack.places.length - 1);
  draw();
}

function choose(chosen) {
  stack = chosen;
  stack.radio.checked = true;
  slider.max = stack.places.length - 1;
  document.querySelectorAll(".side").forEach((side, n) => (side.textContent = stack.sides[n] ?? ""));
  go(stack.at);
}

let travelled = 0;

/** Small movements add up, as a touchpad's must. */
function travel(slices) {
  const whole = Math.trunc((travelled += slices));
  travelled -= whole;
  if (whole) go(stack.at + whole);
}

function point({ clientX, clientY }) {
  const box = stage.getBoundingClientRect();
  const column = Math.floor(((clientX - box.x) / box.width) * stack.columns);
  const row = Math.floor(((clientY - box.y) / box.height) * stack.rows);
  const label = column >= 0 && column < stack.columns ? planes()[0][row * stack.columns + column] : 0;
  byId("pointed").textContent = document.querySelector(`[data-label="${label}"] bdi`)?.textContent ?? "";
}

function press(event) {
  const steps = { ArrowUp: 1, ArrowRight: 1, ArrowDown: -1, ArrowLeft: -1, PageUp: 10, PageDown: -10, Home: -Infinity, End: Infinity };
  const box = { o: "outlines", t: "tint" }[event.key.toLowerCase()];
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.key in steps) go(stack.at + steps[event.key]);
  else if (stacks[event.key - 1]) choose(stacks[event.key - 1]);
  else if (box) byId(box).click();
  else return;
  event.preventDefault();
}

for (const each of stacks) {
  each.bytes = await unpacked(each.planes);
  each.at = Math.floor(each.places.length / 2);
  each.radio = element("input", { type: "radio", name: "view", onchange: () => choose(each) });
  byId("views").append(element("label", {}, each.radio, ` ${each.title}`));
}
choose(stacks[0]);

let heldAt = null;
viewport.onpointerdown = (event) => {
  viewport.setPointerCapture(event.pointerId);
  [heldAt, travelled] = [event.clientY, 0];
  point(event);
};
viewport.onpointermove = (event) => {
  if (heldAt === null) return point(event);
  if (!event.isPrimary) return;
  travel((heldAt - event.clientY) / DRAG_STEP);
  heldAt = event.clientY;
};
viewport.onlostpointercapture = () => (heldAt = null);
viewport.onwheel = (event) => {
  event.preventDefault();
  const slices = -event.deltaY / (event.deltaMode ? 1 : WHEEL_STEP);
  travel(Math.min(Math.max(slices, -1), 1)); // a wheel's notch is one slice
};
slider.oninput = () => go(slider.valueAsNumber);
byId("layers").onchange = draw;
addEventListener("keydown", press);
new ResizeObserver(draw).observe(viewport);
document.body.classList.add("ready");
