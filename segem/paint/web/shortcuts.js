// Keys that work anywhere on the page but in a text field. Most press one of its buttons.

import { byId } from "./viewer/dom.js";

const press = (id) => () => byId(id).click();

/** Show this, or the segments again. */
function swapShown(value) {
  const shown = byId("shown");
  shown.value = shown.value === value ? "labels" : value;
  shown.dispatchEvent(new Event("input"));
}

export function followShortcuts(toolbar, classes) {
  const plain = {
    u: () => swapShown("doubt"),
    v: () => swapShown("none"),
    "[": () => toolbar.stepBrush(-1),
    "]": () => toolbar.stepBrush(1),
    pageup: press("previous"),
    pagedown: press("next"),
  };
  for (const button of document.querySelectorAll("[data-key]")) plain[button.dataset.key] = () => button.click();
  for (let label = 1; label <= 9; label++) plain[label] = () => classes.choose(label);

  addEventListener("keydown", (event) => {
    if (event.target.matches('[type="text"]:read-write') || byId("saved").open) return;
    const withControl = { z: press(event.shiftKey ? "redo" : "undo"), y: press("redo"), s: press("save") };
    // Some keyboards need AltGr for brackets, which Windows reports as Ctrl and Alt.
    const keys = (event.ctrlKey && !event.altKey) || event.metaKey ? withControl : plain;
    const action = keys[event.key.toLowerCase()];
    if (!action) return;
    event.preventDefault();
    action();
  });
}
