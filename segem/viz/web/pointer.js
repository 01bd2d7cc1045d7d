// Mouse, pen and fingers on the picture.
//
// What they do is up to a `tool`. Its `begin(point, device)` gives a gesture, with any of
// `move(point)`, `end()` and `cancel()`; or nothing, and then a drag pans. Its `tap(point, device,
// isOpposite)` hears of a press that went nowhere; the opposite is the right button, or Alt.

const TAP_DISTANCE = 5;
const ZOOM_PER_WHEEL_PIXEL = 0.002;
const WHEEL_LINE = 30; // pixels, for wheels that count in lines
const [MAIN_BUTTON, MIDDLE_BUTTON] = [0, 1];

const distance = (a, b) => Math.hypot(a.x - b.x, a.y - b.y);
const midway = (a, b) => ({ x: (a.x + b.x) / 2, y: (a.y + b.y) / 2 });

export function followPointers(view, marker, tool) {
  const { viewport } = view;
  const held = new Map(); // the spot of each pointer that is down
  let press = null; // null while there is none, or several
  let hover = null; // the spot of the mouse

  function spotOfEvent({ clientX, clientY }) {
    const corner = viewport.getBoundingClientRect();
    return { x: clientX - corner.left, y: clientY - corner.top };
  }

  function down(event) {
    const spot = spotOfEvent(event);
    viewport.setPointerCapture(event.pointerId);
    held.set(event.pointerId, spot);
    if (held.size > 1) return finish("cancel");
    const point = view.pointAt(spot);
    const isOpposite = event.button !== MAIN_BUTTON || event.altKey;
    const gesture = isOpposite ? null : tool.begin(point, event.pointerType);
    press = { spot, gesture, isOpposite, isTap: event.button !== MIDDLE_BUTTON };
    marker.moveTo(point, event.pointerType);
  }

  function move(event) {
    const [spot, before] = [spotOfEvent(event), held.get(event.pointerId)];
    hover = event.pointerType === "mouse" ? spot : null;
    if (before) held.set(event.pointerId, spot);
    if (before && held.size === 2) return pinch(before, spot);
    if (before && press) drag(before, spot);
    marker.moveTo(view.pointAt(spot), event.pointerType);
  }

  function drag(before, spot) {
    press.isTap &&= distance(press.spot, spot) < TAP_DISTANCE;
    if (press.gesture) return press.gesture.move?.(view.pointAt(spot));
    viewport.classList.toggle("panning", !press.isTap);
    view.pan(spot.x - before.x, spot.y - before.y);
  }

  function pinch(before, spot) {
    const other = [...held.values()].find((each) => each !== spot);
    const [from, to] = [midway(before, other), midway(spot, other)];
    view.zoom(distance(spot, other) / Math.max(1, distance(before, other)), from);
    view.pan(to.x - from.x, to.y - from.y);
  }

  function up(event) {
    const point = press?.isTap && view.pointAt(press.spot);
    if (point && view.contains(point)) tool.tap(point, event.pointerType, press.isOpposite);
    held.delete(event.pointerId);
    finish("end");
  }

  function finish(how) {
    press?.gesture?.[how]?.();
    press = null;
    viewport.classList.remove("panning");
  }

  function wheel(event) {
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? WHEEL_LINE : 1);
    view.zoom(Math.exp(-ZOOM_PER_WHEEL_PIXEL * pixels), spotOfEvent(event));
  }

  viewport.addEventListener("pointerdown", down);
  viewport.addEventListener("pointermove", move);
  viewport.addEventListener("pointerup", up);
  viewport.addEventListener("pointercancel", (event) => {
    held.delete(event.pointerId);
    finish("cancel");
  });
  // A finger's answer stays, since the finger hid it.
  viewport.addEventListener("pointerleave", (event) => {
    hover = null;
    if (event.pointerType === "mouse" && marker.device === "mouse") marker.moveTo(null);
  });
  // The picture may move under a mouse that stays.
  view.addEventListener("change", () => hover && marker.device === "mouse" && marker.moveTo(view.pointAt(hover)));
  viewport.addEventListener("wheel", wheel, { passive: false });
  viewport.addEventListener("contextmenu", (event) => event.preventDefault());
}
