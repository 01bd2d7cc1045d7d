// Each pixel's most probable labels, as `ranked_planes` in _ranks.py packs them.

/** Planes of `columns` by `rows` bytes, which cover `part` of the image: {x, y, width, height}. */
export class Ranks {
  constructor(planes, columns, rows, part) {
    Object.assign(this, { columns, rows, part, area: columns * rows });
    this.labels = planes.subarray(0, planes.length / 2);
    this.percents = planes.subarray(planes.length / 2);
  }

  /** The index in a plane of a point; null outside the part. */
  cellAt({ x, y }) {
    const column = Math.floor(((x - this.part.x) * this.columns) / this.part.width);
    const row = Math.floor(((y - this.part.y) * this.rows) / this.part.height);
    return column < 0 || row < 0 || column >= this.columns || row >= this.rows ? null : row * this.columns + column;
  }

  /** [{label, percent}] at a point, best first. It is empty on void, and null outside the part. */
  at(point) {
    const [cell, found] = [this.cellAt(point), []];
    if (cell === null) return null;
    for (let at = cell; this.labels[at]; at += this.area) {
      found.push({ label: this.labels[at], percent: this.percents[at] });
    }
    return found;
  }

  percentOf(label, cell) {
    for (let at = cell; at < this.labels.length; at += this.area) {
      if (this.labels[at] === label) return this.percents[at];
    }
    return 0;
  }
}
