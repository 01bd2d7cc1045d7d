// The line under the picture, which says what the marker's pixel most probably is.

import { element, swatch } from "./dom.js";

const MOST_SHOWN = 3;

/** `ranked` is from `Ranks.at`, and `describe(label)` gives {name, color}. A `thing` is what lies there. */
export function showReadout(line, marker, ranked, describe, thing) {
  // A mouse passes over too many pixels for each to be read aloud.
  line.ariaLive = marker.device === "mouse" ? "off" : "polite";
  if (!marker.pixel) return line.replaceChildren();
  const entries = (ranked ?? []).slice(0, MOST_SHOWN).map(({ label, percent }, rank) => {
    const { name, color } = describe(label);
    const parts = [swatch(color), element("bdi", {}, `${name}:`), ` ${percent}% `];
    return element("span", { className: rank ? "" : "likeliest" }, ...parts);
  });
  const place = element("span", {}, `${marker.pixel.x}, ${marker.pixel.y} `);
  const named = thing ? [element("span", { className: "thing" }, `${thing} `)] : [];
  line.replaceChildren(place, ...named, ...(ranked?.length === 0 ? ["void"] : entries));
}
