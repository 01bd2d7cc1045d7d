// Save, and the dialog that says what was written and how to repeat it.

import { askJson } from "./server.js";
import { byId, element } from "./viewer/dom.js";

const POLL_MILLISECONDS = 500;

const [dialog, title, body] = ["saved", "saved-title", "saved-body"].map(byId);
let isSaving = false;

byId("close").addEventListener("click", () => dialog.close());

/** `onRefusal` lets the page catch up with whatever has changed elsewhere. */
export async function save(outbox, onRefusal) {
  dialog.showModal();
  if (isSaving) return;
  isSaving = true;
  show("Saving…");
  const poll = setInterval(showProgress, POLL_MILLISECONDS);
  try {
    if (!(await outbox.flush())) throw new Error("Your last change could not be stored.");
    showSaved(await askJson("save", { method: "POST", body: JSON.stringify({ state: outbox.state }) }));
  } catch (error) {
    await onRefusal();
    show("Not saved", problem(error.message));
  } finally {
    isSaving = false;
    clearInterval(poll);
  }
}

async function showProgress() {
  const [done, total] = await askJson("progress").catch(() => [0, 0]);
  if (isSaving && total > 1) show("Saving…", element("p", {}, `${done} of ${total} images`));
}

function showSaved({ count, output, folder, commands, for_folder: forFolder, errors, notes }) {
  show(
    count ? `Saved ${count} image${count === 1 ? "" : "s"}` : "Not saved",
    element("p", {}, `Results: ${output}`),
    element("p", {}, `Marks and model: ${folder}`),
    ...errors.map(problem),
    element("div", { className: "notes" }, ...notes.map((note) => element("p", {}, note))),
    ...copyable("This repeats it, with the same labels:", commands),
    ...copyable("This does its whole folder, where the model labels the other images:", forFolder),
  );
}

function copyable(caption, commands) {
  if (!commands.length) return [];
  const [text, copy] = [commands.join("\n"), element("button", {}, "Copy")];
  copy.addEventListener("click", async () => {
    await navigator.clipboard.writeText(text);
    copy.textContent = "Copied";
  });
  return [element("h3", {}, caption, copy), element("pre", {}, ...commands.map(commandLine))];
}

const commandLine = (command) => element("code", {}, command);
const problem = (text) => element("p", { className: "error" }, text);

function show(heading, ...parts) {
  title.textContent = heading;
  body.replaceChildren(...parts);
}
