// The list of classes: choosing one, naming it, removing it, and its share of the image.

import { byId, element } from "./viewer/dom.js";

const FIXED = 2; // a box and clicks speak of the first two classes, which cannot be removed

const [list, add] = ["classes", "add-class"].map(byId);

/** Their choices, with each name that we have changed in the `base`, unless they have too. */
export function mergedChoices(base, ours, theirs) {
  const pick = (of) => (of(theirs) === of(base) ? of(ours) : of(theirs));
  const length = Math.max(ours.names.length, theirs.names.length);
  const names = Array.from({ length }, (_, n) => pick((choices) => choices.names[n] ?? null));
  const isDistinct = names.every((name, n) => !name || names.indexOf(name) === n);
  return { names: isDistinct ? names : theirs.names, by: pick((choices) => choices.by) };
}

/**
 * `names` has null for a class that was removed.
 * Sends "change" when the user has changed them, "remove" after that for a removal, and "choose" when one is picked.
 */
export class Classes extends EventTarget {
  names = [];

  constructor(colors, warn) {
    super();
    Object.assign(this, { colors, warn });
    add.addEventListener("click", () => this.#addClass());
  }

  get label() {
    return Number(list.querySelector(":checked")?.value ?? FIXED);
  }

  describe = (label) => ({ name: this.names[label - 1], color: this.colors[label] });

  show(names) {
    if (JSON.stringify(names) === JSON.stringify(this.names)) return;
    const chosen = names[this.label - 1] ? this.label : FIXED;
    this.names = names;
    list.replaceChildren(...names.flatMap((name, n) => (name ? [this.#row(n + 1)] : [])));
    this.#part(chosen, '[type="radio"]').checked = true;
    add.hidden = this.#freeLabel === this.colors.length;
  }

  choose(label) {
    if (!this.names[label - 1]) return;
    this.#part(label, '[type="radio"]').checked = true;
    this.dispatchEvent(new Event("choose"));
  }

  /** Add the class, if there is none of this label. */
  require(label) {
    if (this.names[label - 1]) return;
    let number = label;
    while (this.names.includes(`class ${number}`)) number++;
    this.show(this.#namesWith(label, `class ${number}`));
    this.dispatchEvent(new Event("change"));
  }

  showShares(shares = {}) {
    for (const row of list.children) row.querySelector("output").value = shares[row.dataset.label] ?? "";
  }

  get #freeLabel() {
    return [...this.names, null].indexOf(null) + 1;
  }

  #part(label, selector) {
    return list.querySelector(`[data-label="${label}"] ${selector}`);
  }

  #namesWith(label, name) {
    const length = Math.max(label, this.names.length);
    const names = Array.from({ length }, (_, n) => (n === label - 1 ? name : (this.names[n] ?? null)));
    return names.slice(0, names.findLastIndex(Boolean) + 1);
  }

  #addClass() {
    const label = this.#freeLabel;
    this.require(label);
    this.choose(label);
    this.#edit(label);
  }

  #row(label) {
    const radio = element("input", { type: "radio", name: "class", value: label, ariaLabel: `Paint class ${label}` });
    const field = element("input", { type: "text", defaultValue: this.names[label - 1], ariaLabel: `Name of class ${label}` });
    Object.assign(field, { dir: "auto", spellcheck: false, readOnly: true, tabIndex: -1 });
    const actions = [iconButton("rename", `Rename class ${label}`, () => this.#edit(label))];
    if (label > FIXED) actions.push(iconButton("remove", `Remove class ${label}`, () => this.#remove(label)));
    const row = element("div", {}, radio, field, ...actions, element("output", { ariaLive: "off" }));
    row.dataset.label = label;
    row.style.setProperty("--c", this.colors[label]);
    row.addEventListener("click", () => this.choose(label));
    row.addEventListener("dblclick", (event) => event.target === row && this.#edit(label));
    field.addEventListener("blur", () => this.#rename(label, field));
    field.addEventListener("keydown", (event) => {
      if (event.key === "Escape") field.value = field.defaultValue;
      if (["Enter", "Escape"].includes(event.key) && !event.isComposing) radio.focus();
    });
    return row;
  }

  #edit(label) {
    const field = this.#part(label, '[type="text"]');
    field.readOnly = false;
    field.focus();
    field.select();
  }

  #rename(label, field) {
    const name = field.value.replace(/[\p{Cc}\p{Cs}]/gu, " ").trim();
    const wasEdited = !field.readOnly && name !== field.defaultValue;
    field.readOnly = true;
    if (!name) this.warn("A class needs a name.");
    else if (wasEdited && this.names.includes(name)) this.warn(`Another class is called ${name}.`);
    else if (wasEdited) {
      this.names = this.#namesWith(label, (field.defaultValue = name));
      this.dispatchEvent(new Event("change"));
    }
    field.value = field.defaultValue;
  }

  #remove(label) {
    if (!confirm(`Remove ${this.names[label - 1]}, with its strokes on every image? Undo brings back an image's strokes.`)) return;
    this.show(this.#namesWith(label, null));
    for (const type of ["change", "remove"]) this.dispatchEvent(new Event(type));
  }
}

function iconButton(icon, title, onClick) {
  const button = element("button", { title, ariaLabel: title }, byId(`${icon}-icon`).content.cloneNode(true));
  button.addEventListener("click", onClick);
  return button;
}
