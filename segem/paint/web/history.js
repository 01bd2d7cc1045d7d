// An image's marks, with undo and redo. A list of marks is never changed, only replaced.

const isEqual = (a, b) => a === b || JSON.stringify(a) === JSON.stringify(b);
const startsWith = (marks, start) => start.every((mark, n) => isEqual(mark, marks[n]));

function isAmong(marks) {
  const texts = new Set(marks.map((mark) => JSON.stringify(mark)));
  return (mark) => texts.has(JSON.stringify(mark));
}

/** Their marks, with what we have added to the `base` and without what we have taken from it. */
export function mergedMarks(base, ours, theirs) {
  const [wasThere, isOurs] = [isAmong(base), isAmong(ours)];
  const added = ours.filter((mark) => !wasThere(mark));
  // There is one box, and one click on a pixel.
  const place = (mark) => ({ stroke: mark, box: "box" })[mark.kind] ?? mark.points;
  const isTaken = isAmong(added.map(place));
  return [...theirs.filter((mark) => (isOurs(mark) || !wasThere(mark)) && !isTaken(place(mark))), ...added];
}

export class MarkHistory {
  #undone = [];
  #states = [[]];

  /** From what the server has stored. Marks from an earlier sitting are undone one at a time. */
  constructor({ value, earlier }) {
    for (const marks of [...earlier, value]) {
      const wasThere = isAmong(this.marks);
      const kept = [...marks.map(wasThere), false].indexOf(false);
      if (!this.holds(marks.slice(0, kept))) this.#states.push(marks.slice(0, kept));
      for (let count = kept + 1; count <= marks.length; count++) this.#states.push(marks.slice(0, count));
    }
  }

  get marks() {
    return this.#states.at(-1);
  }

  /** The states that taking the last marks off would not bring back. */
  get earlier() {
    return this.#states.slice(0, -1).filter((marks, n) => !startsWith(this.#states[n + 1], marks));
  }

  get canUndo() {
    return this.#states.length > 1;
  }

  get canRedo() {
    return this.#undone.length > 0;
  }

  holds(marks) {
    return isEqual(this.marks, marks);
  }

  push(marks) {
    this.#states.push(marks);
    this.#undone = [];
  }

  undo() {
    if (this.canUndo) this.#undone.push(this.#states.pop());
  }

  redo() {
    if (this.canRedo) this.#states.push(this.#undone.pop());
  }
}
