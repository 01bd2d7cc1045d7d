// An image's report: read a pixel, isolate a segment, blend the overlay.

import { byId, unpacked } from "./dom.js";
import { followKeyboard } from "./keyboard.js";
import { Marker } from "./marker.js";
import { followPointers } from "./pointer.js";
import { Ranks } from "./ranks.js";
import { showReadout } from "./readout.js";
import { View, clamp } from "./view.js";

const DEEPEST_SHADE = 230;

const [stage, veil, blend, list] = ["stage", "veil", "blend", "segments"].map(byId);
const rows = new Map([...list.children].map((row) => [Number(row.dataset.label), row]));
const whole = { x: 0, y: 0, width: Number(stage.dataset.width), height: Number(stage.dataset.height) };
const view = new View(byId("viewport"), stage);
const marker = new Marker(view, byId("marker"));
view.show(whole.width, whole.height);

const ranks = new Ranks(await unpacked(byId("ranks").textContent), veil.width, veil.height, whole);
const objects = JSON.parse(byId("objects").textContent);
const objectNumbers = objects && new DataView((await unpacked(objects.numbers)).buffer);
let isolated = 0;

function described(label) {
  const row = rows.get(label);
  const name = row.querySelector("em")?.textContent ?? `segment ${label}`;
  return { name, color: row.style.getPropertyValue("--c") };
}

function objectAt(point) {
  const number = objectNumbers?.getUint32(4 * ranks.cellAt(point), true);
  return number ? `object ${objects.ids[number - 1]}, ${objects.areas[number - 1].toLocaleString("en", { maximumFractionDigits: 20 })} ${objects.unit}` : null;
}

function showProbabilities() {
  const { pixel, point } = marker;
  const ranked = point && ranks.at(point);
  const likeliest = ranked?.[0];
  showReadout(byId("readout"), marker, ranked, described, point && objectAt(point));
  byId("place").textContent = pixel ? `${likeliest ? "Probability" : "Void"} at ${pixel.x}, ${pixel.y}` : "Probability";
  for (const [label, row] of rows) {
    const percent = ranked?.find((entry) => entry.label === label)?.percent ?? 0;
    row.style.setProperty("--p", `${percent}%`);
    row.querySelector("output").textContent = likeliest ? `${percent}%` : "";
    row.classList.toggle("likeliest", label === likeliest?.label);
  }
  if (likeliest) scrollListTo(rows.get(likeliest.label));
}

/** Only the list moves: the picture must stay under the pointer. */
function scrollListTo({ offsetTop, offsetHeight }) {
  list.scrollTop = clamp(list.scrollTop, offsetTop + offsetHeight - list.clientHeight, offsetTop);
}

function isolate(chosen) {
  isolated = chosen === isolated ? 0 : chosen;
  for (const [label, row] of rows) row.ariaPressed = label === isolated;
  byId("show-all").hidden = !isolated;
  const shade = new ImageData(veil.width, veil.height);
  for (let cell = 0; isolated && cell < ranks.area; cell++) {
    shade.data[4 * cell + 3] = DEEPEST_SHADE * (1 - ranks.percentOf(isolated, cell) / 100);
  }
  veil.getContext("2d").putImageData(shade, 0, 0);
}

function showBlend() {
  byId("overlay").style.opacity = blend.value / 100;
}

// A finger cannot hover, so its tap and its drag only read.
const reader = {
  begin: (point, device) => (device === "touch" ? {} : null),
  tap(point, device, isOpposite) {
    if (device !== "touch" && !isOpposite) isolate(ranks.at(point)[0]?.label ?? 0);
  },
};

followPointers(view, marker, reader);
followKeyboard(view, marker, reader);
marker.addEventListener("change", showProbabilities);
for (const [label, row] of rows) row.addEventListener("click", () => isolate(label));
addEventListener("keydown", (event) => event.key === "Escape" && isolate(0));
byId("show-all").addEventListener("click", () => isolate(0));
blend.addEventListener("input", showBlend);
showBlend();
document.body.classList.add("ready");
