// The page: it holds the open image, and joins the parts.

import { Answer } from "./answer.js";
import { Classes, mergedChoices } from "./classes.js";
import { Folder } from "./folder.js";
import { MarkHistory, mergedMarks } from "./history.js";
import { drawMarks } from "./marks.js";
import { Picture } from "./picture.js";
import { save } from "./saving.js";
import { Outbox, askJson } from "./server.js";
import { followShortcuts } from "./shortcuts.js";
import { say, showStatus, warn } from "./status.js";
import { Toolbar } from "./toolbar.js";
import { TOOLS } from "./tools.js";
import { byId } from "./viewer/dom.js";
import { followKeyboard } from "./viewer/keyboard.js";
import { Marker } from "./viewer/marker.js";
import { followPointers } from "./viewer/pointer.js";
import { showReadout } from "./viewer/readout.js";
import { View } from "./viewer/view.js";

const POLL_MILLISECONDS = 1500;

const project = await askJson("project");
const view = new View(byId("viewport"), byId("stage"));
const marker = new Marker(view, byId("marker"));
const outbox = new Outbox(noteTrouble);
const answer = new Answer(outbox);
const picture = new Picture(view, answer, project);
const toolbar = new Toolbar(view, project.widestBrush);
const classes = new Classes(project.colors, warn);
const folder = new Folder(project);

const histories = new Map();
let image = null; // {index, path, history}; null while none is open
let sketched = []; // the marks on screen, with the one that is being made
let isBehind = false;

const isSameList = (a, b) => a.length === b.length && a.every((mark, n) => mark === b[n]);

function noteTrouble(text) {
  say("unsaved", text);
  if (isBehind && !text) refresh();
  isBehind = Boolean(text);
}

async function open(index) {
  if (!(await outbox.flush()) && image) return folder.select(image.index);
  if (index !== folder.index) return;
  image = null;
  answer.forget();
  showMarks();
  const found = await askMarks(index);
  if (index === folder.index) showImage(index, found);
}

const askMarks = (index) => askJson(`images/${index}/marks`).catch((error) => error);

function showImage(index, found) {
  const [path, isReadable] = [`images/${index}`, !(found instanceof Error)];
  view.viewport.classList.toggle("unreadable", !isReadable);
  byId("size").textContent = isReadable ? `${found.width} × ${found.height}` : "";
  if (isReadable) {
    if (!histories.get(index)?.holds(found.value)) histories.set(index, new MarkHistory(found));
    image = Object.assign(image ?? { index, path }, { history: histories.get(index) });
    outbox.track(`${path}/marks`, found);
    picture.open(path, found);
    toolbar.suit(found);
  } else {
    image = null;
    answer.forget(found.message);
  }
  showMarks();
  refresh();
}

function showProject(news) {
  classes.show(news.value.names);
  byId("scale").value = news.value.by;
  news.images.forEach(({ isMarked }, index) => folder.showMarked(index, isMarked));
  outbox.track("choices", news);
  outbox.state = news.state;
}

/** Show what another tab, a restart or a changed file has brought about. */
async function catchUp() {
  const { puts } = outbox;
  const { index } = folder;
  if (!(await outbox.flush())) return;
  const state = await askJson(`images/${index}/state`).catch((error) => (error.cause ? null : outbox.state));
  if (state === outbox.state) return;
  const news = await askJson("project").catch(() => null);
  const found = news && (await askMarks(index));
  // If the user has acted meanwhile, these are out of date, and the next turn fetches them again.
  if (!news || puts !== outbox.puts || index !== folder.index || (image && image.index !== index)) return;
  const names = ({ images }) => images.map(({ name }) => name);
  if (JSON.stringify(names(news)) !== JSON.stringify(names(project))) {
    history.replaceState(null, "", `#${names(news).indexOf(project.images[index].name) + 1}`);
    return location.reload();
  }
  showProject(news);
  showImage(index, found);
}

async function keepUp() {
  if (!document.hidden) await catchUp();
  setTimeout(keepUp, POLL_MILLISECONDS);
}

function refresh() {
  if (image) answer.refresh(image.path, picture.part);
}

/** `change` is given the open image's history. */
function edit(change) {
  const before = image.history.marks;
  change(image.history);
  showMarks();
  const { marks, earlier } = image.history;
  if (marks === before) return;
  folder.showMarked(image.index, marks.length > 0);
  for (const { label } of marks) if (label) classes.require(label); // Undo may bring back a class that was removed
  const stored = { value: marks, earlier: earlier.slice(-project.mostEarlier), image: project.images[image.index].name };
  outbox.put(`${image.path}/marks`, stored, mergedMarks);
  refresh();
}

function sketch(marks) {
  sketched = marks;
  drawMarks(byId("marks"), view, marks, project.colors);
}

function showMarks() {
  sketch(image?.history.marks ?? []);
  byId("undo").disabled = !image?.history.canUndo;
  byId("redo").disabled = !image?.history.canRedo;
  byId("clear").disabled = !sketched.length;
}

function showAnswer() {
  const hasMarks = image?.history.marks.length > 0;
  showStatus(answer, { tool: toolbar.tool, hasMarks, isFolder: project.isFolder });
  classes.showShares(answer.labels?.shares);
  showPixel();
}

function showPixel() {
  showReadout(byId("readout"), marker, marker.point && answer.ranks?.at(marker.point), classes.describe);
}

function storeChoices() {
  outbox.put("choices", { value: { names: classes.names, by: byId("scale").value } }, mergedChoices);
}

/** What a tool works on. A gesture that outlasts its image comes to nothing. */
function desk() {
  const own = image;
  return {
    view,
    warn,
    label: classes.label,
    brushSize: toolbar.brushSize,
    get marks() {
      return own.history.marks;
    },
    sketch: (marks) => own === image && sketch(marks),
    commit: (marks) => own === image && edit((past) => isSameList(marks, past.marks) || past.push(marks)),
  };
}

const chosenTool = {
  begin: (point) => image && TOOLS[toolbar.tool].begin?.(desk(), point),
  tap: (point, device, isOpposite) => image && TOOLS[toolbar.tool].tap?.(desk(), point, isOpposite),
};

followPointers(view, marker, chosenTool);
followKeyboard(view, marker, chosenTool);
followShortcuts(toolbar, classes);
view.addEventListener("change", () => sketch(sketched));
marker.addEventListener("change", showPixel);
answer.addEventListener("change", showAnswer);
toolbar.addEventListener("change", showAnswer);
picture.addEventListener("part", refresh);
folder.addEventListener("change", () => open(folder.index));
classes.addEventListener("choose", () => toolbar.choose("brush"));
classes.addEventListener("change", storeChoices);
classes.addEventListener("remove", async () => {
  await outbox.flush();
  outbox.state = null; // the server has taken its strokes away
  catchUp();
});
byId("scale").addEventListener("change", () => {
  storeChoices();
  refresh();
});
byId("undo").addEventListener("click", () => edit((past) => past.undo()));
byId("redo").addEventListener("click", () => edit((past) => past.redo()));
byId("clear").addEventListener("click", () => edit((past) => past.push([])));
byId("save").addEventListener("click", () => save(outbox, catchUp));

document.title = `${project.name} · segem paint`;
byId("title").textContent = project.name;
byId("scale").disabled = project.isDeep;
showProject(project);
await open(folder.index);
document.body.classList.add("ready");
keepUp();
