// The image and the answer on the stage. Of a large image, only the part in view is held in full.

import { cover, drawDoubt, drawLabels } from "./overlay.js";
import { byId } from "./viewer/dom.js";

const AROUND = 0.25; // of what is in view, on each side, so that a short pan needs nothing new
const SETTLE_MILLISECONDS = 150;

const [photo, detail, overlay, band, shown, opacity] =
  ["photo", "detail", "overlay", "band", "shown", "opacity"].map(byId);

/** Sends "part" when the part that it needs labels for has changed. */
export class Picture extends EventTarget {
  #path = null;
  #version = null; // a browser would not ask again for an address that it has shown
  #drawn = [];

  constructor(view, answer, { colors, longestSide }) {
    super();
    Object.assign(this, { view, answer, colors, longestSide });
    let timer;
    view.addEventListener("change", () => {
      clearTimeout(timer);
      timer = setTimeout(() => this.#followView(), SETTLE_MILLISECONDS);
    });
    answer.addEventListener("change", () => this.#drawAnswer());
    for (const control of [shown, opacity]) control.addEventListener("input", () => this.#drawAnswer());
    band.addEventListener("input", () => this.#load());
    photo.addEventListener("load", () => (photo.hidden = false));
    detail.addEventListener("load", () => {
      cover(detail, this.part, view);
      detail.hidden = this.#isWhole;
    });
  }

  open(path, { width, height, bands, version }) {
    const isSamePlace = path === this.#path && width === this.view.width && height === this.view.height;
    if (isSamePlace && version === this.#version) return;
    [this.#path, this.#version] = [path, version];
    if (!isSamePlace) this.view.show(width, height);
    this.part = this.#partInView();
    const chosen = band.selectedIndex;
    const options = bands.map((title, n) => new Option(title, n + 1));
    band.replaceChildren(new Option("together", 0), ...options);
    band.selectedIndex = chosen > 0 && chosen <= bands.length ? chosen : 0;
    for (const control of document.querySelectorAll(".of-bands")) control.hidden = bands.length < 2;
    photo.hidden = true;
    this.#load();
  }

  get #isWhole() {
    return this.part.width === this.view.width && this.part.height === this.view.height;
  }

  #partInView() {
    const { view } = this;
    const { width, height } = view;
    if (Math.max(width, height) <= this.longestSide) return { x: 0, y: 0, width, height };
    const corner = (share) => {
      const spot = { x: share * view.viewport.clientWidth, y: share * view.viewport.clientHeight };
      return view.nearestPixel(view.pointAt(spot));
    };
    const [from, to] = [corner(-AROUND), corner(1 + AROUND)];
    return { ...from, width: to.x - from.x + 1, height: to.y - from.y + 1 };
  }

  #followView() {
    const part = this.#partInView();
    if (!this.#path || JSON.stringify(part) === JSON.stringify(this.part)) return;
    this.part = part;
    this.#loadDetail();
    this.dispatchEvent(new Event("part"));
  }

  #load() {
    photo.src = `${this.#path}/photo?band=${band.value}&version=${this.#version}`;
    this.#loadDetail();
  }

  #loadDetail() {
    detail.hidden = true;
    const query = new URLSearchParams({ ...this.part, band: band.value, version: this.#version });
    if (!this.#isWhole) detail.src = `${this.#path}/photo?${query}`;
  }

  #drawAnswer() {
    const { labels, ranks } = this.answer;
    const showsDoubt = shown.value === "doubt";
    const [layer, alpha] = [showsDoubt ? ranks : labels, opacity.value / 100];
    byId("opacity-percent").value = `${opacity.value}%`;
    overlay.hidden = !labels?.shares || shown.value === "none";
    if (overlay.hidden || !layer || (layer === this.#drawn[0] && alpha === this.#drawn[1])) return;
    if (showsDoubt) drawDoubt(overlay, ranks, alpha);
    else drawLabels(overlay, labels, this.colors, alpha);
    cover(overlay, layer.part, this.view);
    this.#drawn = [layer, alpha];
  }
}
