// A folder's index: sorting its cards. The address remembers the order, for the way back from a report.

import { byId } from "./dom.js";

const [order, reversed] = ["order", "reversed"].map(byId);
const shelf = document.querySelector(".cards");
const cards = [...shelf.children].map((card, place) => ({ card, values: { name: -place, ...JSON.parse(card.dataset.values) } }));

/** The largest first. Cards that have no such value come last either way. */
function sort() {
  const rank = ({ values }) => (order.value in values ? values[order.value] * (reversed.checked ? 1 : -1) : Number.MAX_VALUE);
  shelf.append(...cards.toSorted((a, b) => rank(a) - rank(b)).map(({ card }) => card));
}

const [, minus, key] = location.hash.match(/^#?(-?)(.*)/);
order.value = key;
if (order.selectedIndex < 0) order.selectedIndex = 0;
reversed.checked = Boolean(minus);
sort();
byId("sorting").hidden = cards.length < 2;
byId("sorting").addEventListener("change", () => {
  history.replaceState(null, "", `#${reversed.checked ? "-" : ""}${order.value}`);
  sort();
});
