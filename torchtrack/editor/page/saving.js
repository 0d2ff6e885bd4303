// Opening and saving the config, and the notices about it.

import { $, say } from "./dom.js";
import { endTyping } from "./panel.js";
import { ask, poll } from "./server.js";
import { changed, isSaved, opened, state } from "./state.js";

const CONFLICT = 409;
const KEPT = `drawing of ${location.pathname}`; // in the tab's storage, so that a reload loses nothing
const [notice, conflict] = [$("#notice"), $("#conflict")];

// `kind` is "error", "news" or "connection".
function notify(text, kind) {
  $("span", notice).textContent = text;
  notice.className = kind;
  notice.hidden = !text;
}

function tellOfConnection(problem) {
  if (problem || notice.className === "connection") notify(problem, problem ? "connection" : "");
}

const unsaved = () => ({ base: state.saved, drawing: state.drawing });

export async function open() {
  try {
    opened(await ask("open", JSON.parse(sessionStorage.getItem(KEPT)) ?? unsaved()));
    if (!isSaved()) notify("Your unsaved drawing is back. Undo returns to what the file has.", "news");
    await poll(tellOfConnection);
  } catch (error) {
    notify(`${error.message}. Mend that and reload the page; an unsaved drawing is kept.`, "error");
    changed();
  }
}

export function keepDrawing() {
  if (!state.cameras.length) return;
  if (isSaved()) sessionStorage.removeItem(KEPT);
  else sessionStorage.setItem(KEPT, JSON.stringify(unsaved()));
}

let saving = false;

export async function save() {
  if (saving || !state.cameras.length) return;
  endTyping();
  const sent = state.drawing;
  saving = true;
  try {
    const answer = await ask("save", { revision: state.revision, drawing: sent });
    const since = state.drawing === sent ? { drawing: answer.saved, selected: null, corner: null } : {};
    notify("", "");
    changed({ ...answer, ...since });
    await poll(tellOfConnection);
  } catch (error) {
    if (error.status !== CONFLICT) return notify(`Not saved: ${error.message}`, error.status ? "error" : "connection");
    $("b", conflict).textContent = state.file;
    say($(".problem", conflict), "");
    conflict.showModal();
  } finally {
    saving = false;
  }
}

function resolveWith(button, act) {
  button.addEventListener("click", async () => {
    try {
      notify(await act(), "news");
      conflict.close();
      await poll(tellOfConnection);
    } catch (error) {
      say($(".problem", conflict), error.message);
    }
  });
}

resolveWith($("#merge"), async () => {
  opened(await ask("open", unsaved()));
  return `The changes to ${state.file} are merged in. Check the drawing, and save it.`;
});
resolveWith($("#copy"), async () => `Saved a copy as ${(await ask("copy", { drawing: state.drawing })).file}.`);

$("button", notice).addEventListener("click", () => notify("", ""));
addEventListener("beforeunload", (event) => isSaved() || event.preventDefault());
