// Starts the page, and draws what is around the picture: the header, the tools, the hint and the timeline.

import "./gestures.js";
import { drawAbove } from "./above.js";
import { $, $$, html, plural, say, sentence, whenChanged } from "./dom.js";
import { canFinish, isPolygon } from "./edits.js";
import { drawPanel, endTyping } from "./panel.js";
import { drawPicture } from "./picture.js";
import { keepDrawing, open, save } from "./saving.js";
import { follow, isTracking } from "./server.js";
import * as model from "./state.js";

const { state, changed, clip } = model;

const drawCameras = whenChanged((cameras) => {
  const buttons = cameras.map(({ name }) => {
    const button = html("button", { type: "button", title: name }, name);
    button.addEventListener("click", () => model.showCamera(name));
    return button;
  });
  $("#cameras").replaceChildren(...buttons);
});

function drawHeader() {
  drawCameras(state.cameras);
  for (const [n, { name }] of state.cameras.entries()) {
    $("#cameras").children[n].ariaPressed = name === state.camera;
    $("#cameras").children[n].classList.toggle("bad", Boolean(state.status[name]?.error));
  }
  if (state.file) {
    say($("#file"), state.file);
    document.title = `${state.file} · torchtrack draw`;
    say($("#saved"), model.isSaved() ? "No unsaved changes" : "Unsaved changes");
  }
  $("#saved").classList.toggle("unsaved", !model.isSaved());
  $("#undo").disabled = !model.canUndo();
  $("#redo").disabled = !model.canRedo();
  $("#save").disabled = !state.file;
}

function hint() {
  const { tool, draft, wanted } = state;
  const kind = model.selection()?.kind;
  if (!clip()?.size) return "";
  const problem = model.answer("ground")?.problem;
  if (problem && !wanted && [tool, kind].includes("ground")) return sentence(problem);
  if (tool === "ground") {
    return wanted
      ? `Click where ${wanted} is in this picture.`
      : "Click a spot on the ground, and type its place in metres.";
  }
  if (tool === "lines")
    return draft.length ? "Click its other end." : "Click both ends, on the ground: feet are counted.";
  if (canFinish()) return "Click more corners, or the first again to finish.";
  if (isPolygon(tool)) return draft.length ? "Click the next corner." : "Click each corner, or drag a rectangle.";
  if (kind === "lines") return "Drag the line or its ends. The arrow points to its right.";
  if (kind)
    return isPolygon(kind) ? "Drag it or a corner. The dot on a side adds a corner." : "Drag the point to its spot.";
  return model.shapes().length ? "Drag a shape, and its count follows." : "Choose a tool to start drawing.";
}

function drawTools() {
  for (const button of $$("[data-tool]")) {
    button.ariaPressed = button.dataset.tool === state.tool;
    button.disabled = !clip()?.size;
  }
  const step = model.answer("ground")?.step;
  $("#show-grid").parentElement.hidden = !step;
  $("#grid-name").textContent = `${step} m grid`;
  say($("#hint"), hint());
  $("#finish").hidden = !canFinish();
  $("#cancel").hidden = !state.draft.length;
}

const clock = (seconds) =>
  `${Math.floor((seconds + 0.05) / 60)}:${(((seconds + 0.05) % 60) + 100).toFixed(3).slice(1, 5)}`;

function trackingText() {
  const own = clip();
  if (!own) return "";
  if (own.error) return "Tracking failed";
  if (own.state === "waiting") return "Waiting to be tracked";
  if (own.state === "tracking")
    return own.progress ? `Tracking, ${Math.floor(100 * own.progress)}%` : "Starting the tracker";
  const people = model.answer("people")?.moments.flatMap(({ ids }) => ids);
  return people ? `${plural(new Set(people).size, "path")} tracked` : "";
}

let playing = null; // the timer of the next still

function play() {
  const times = model.times();
  const next = state.still + 1 < times.length ? state.still + 1 : 0;
  const advance = () => {
    changed({ still: next });
    play();
  };
  playing = setTimeout(advance, next ? 1000 * (times[next] - times[state.still]) : 500);
}

function pause() {
  clearTimeout(playing);
  playing = null;
}

function drawTimeline() {
  const times = model.times();
  $("#slider").disabled = $("#play").disabled = times.length < 2;
  $("#slider").max = Math.max(times.length - 1, 0);
  $("#slider").value = state.still;
  $("#slider").ariaValueText = clock(model.now());
  say($("#time"), times.length ? `${clock(model.now())} / ${clock(times.at(-1))}` : "");
  $("#play").ariaLabel = playing ? "Pause" : "Play";
  $("#play use").setAttribute("href", playing ? "#icon-pause" : "#icon-play");

  const bar = $("#tracking progress");
  bar.hidden = !isTracking(clip());
  if (clip()?.progress) bar.value = clip().progress;
  else bar.removeAttribute("value");
  say($("#tracking span"), trackingText());
  $("#tracking").classList.toggle("bad", Boolean(clip()?.error));
}

// A field that has the keyboard would keep showing what was typed.
function travel(way) {
  endTyping();
  way();
}

$("#slider").addEventListener("input", ({ target }) => {
  pause();
  changed({ still: target.valueAsNumber });
});
$("#play").addEventListener("click", () => {
  (playing ? pause : play)();
  changed();
});
$("#layers").addEventListener("change", () => changed());
$("#undo").addEventListener("click", () => travel(model.undo));
$("#redo").addEventListener("click", () => travel(model.redo));
$("#save").addEventListener("click", save);
$("#help").addEventListener("click", () => $("#keys").showModal());
for (const button of $$("dialog .close")) button.addEventListener("click", () => button.closest("dialog").close());

document.addEventListener("keydown", (event) => {
  const key = (event.ctrlKey || event.metaKey) && !$("dialog[open]") && event.key.toLowerCase();
  if (key === "s") save();
  else if (key === "z" || key === "y") travel(key === "y" || event.shiftKey ? model.redo : model.undo);
  else return;
  event.preventDefault();
});

for (const listener of [drawHeader, drawTools, drawPicture, drawTimeline, drawPanel, drawAbove, keepDrawing, follow]) {
  model.onChange(listener);
}
open();
