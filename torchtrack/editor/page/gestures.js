// Turns the pointer and the keyboard into edits. Mouse, pen and touch all come as pointer events.

import { $, $$ } from "./dom.js";
import * as edits from "./edits.js";
import { askAbout } from "./panel.js";
import { toScreen, toSource } from "./picture.js";
import { changed, chooseTool, clip, endGesture, pixels, select, selection, state } from "./state.js";

const EDGE = 0.015; // the share of a frame's side within which the counters take a point to be on its edge
const REACH = { mouse: 8, pen: 10, touch: 18 }; // screen pixels within which two places count as one
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const TOOLS = { v: "select", l: "lines", z: "zones", i: "ignore", g: "ground" };
const stage = $("#stage");

const minus = (a, b) => a.map((value, axis) => value - b[axis]);
const plus = (a, b) => a.map((value, axis) => value + b[axis]);
const reach = (event) => REACH[event.pointerType] ?? REACH.mouse;
const apart = (a, b) => Math.hypot(...toScreen(minus(a, b)));
const pointOf = (event) => toSource([event.clientX, event.clientY]);

// A ground point marks something in the picture, so the edge does not pull it.
function snapped(point, kind) {
  const pulled = clip().size.map((side, axis) => {
    const pull = kind === "ground" ? 0 : Math.max(EDGE * side, REACH.mouse / toScreen([1, 1])[axis]);
    return point[axis] < pull ? 0 : point[axis] > side - pull ? side : point[axis];
  });
  return edits.onFrame(pulled);
}

// Dragging with a tool in hand draws a whole line, or a rectangle.
function spanned(from, to) {
  return state.tool === "lines" ? [from, to] : [from, [to[0], from[1]], to, [from[0], to[1]]];
}

let press = null; // {pointer, start, moved, drag(point), release(point, event)}

function grab({ shape, corner, side }, start) {
  select(Number(shape), corner === undefined ? null : Number(corner));
  if (side !== undefined) edits.addCorner(Number(side), "drag");
  const { kind } = selection();
  const points = pixels(selection());
  const drag = (point) =>
    state.corner === null
      ? edits.moveShape(points, minus(point, start), "drag")
      : edits.moveCorner(snapped(plus(points[state.corner], minus(point, start)), kind), "drag");
  return { drag: (point) => selection() && drag(point) };
}

function draw(start) {
  const from = snapped(start, state.tool);
  const sweeps = !state.draft.length && state.tool !== "ground";
  return {
    drag: (point) => sweeps && changed({ draft: spanned(from, snapped(point, state.tool)) }),
    release(point, event) {
      const to = snapped(point, state.tool);
      const isNear = (other) => apart(other, to) <= reach(event);
      if (sweeps && !isNear(from)) return edits.add(spanned(from, to));
      if (sweeps) state.draft = [];
      const ends = state.draft.length ? [state.draft[0], state.draft.at(-1)] : [];
      return ends.some(isNear) ? edits.finish() : edits.place(to);
    },
  };
}

stage.addEventListener("pointerdown", (event) => {
  if (!event.isPrimary || event.button !== 0 || !clip()?.size) return;
  const start = pointOf(event);
  const target = event.target.closest("[data-shape]")?.dataset;
  stage.setPointerCapture(event.pointerId);
  stage.focus({ preventScroll: true });
  endGesture();
  state.cursor = null;
  if (!target && state.tool === "select") return select(null);
  press = { pointer: event.pointerId, start, moved: false, ...(target ? grab(target, start) : draw(start)) };
});

stage.addEventListener("pointermove", (event) => {
  if (!event.isPrimary || !clip()?.size) return;
  const point = pointOf(event);
  if (state.tool !== "select") changed({ cursor: snapped(point, state.tool) });
  if (press?.pointer !== event.pointerId) return;
  press.moved ||= apart(point, press.start) > reach(event) / 3;
  if (press.moved) press.drag(point);
});

stage.addEventListener("pointerup", (event) => {
  if (press?.pointer !== event.pointerId) return;
  const shape = press.release?.(pointOf(event), event);
  press = null;
  endGesture();
  askAbout(shape, event.pointerType === "touch");
});

// After a tap, the browser would move the focus back to the picture.
stage.addEventListener("mousedown", (event) => event.preventDefault());
stage.addEventListener("pointerleave", () => state.cursor && changed({ cursor: null }));
stage.addEventListener("pointercancel", () => {
  press = null;
  changed({ draft: [] });
});

const cursor = () => state.cursor ?? state.draft.at(-1) ?? clip().size.map((side) => Math.round(side / 2));

function keyWhileDrawing(key, step) {
  if (step) changed({ cursor: edits.onFrame(plus(cursor(), step)) });
  else if (key === "Enter" && edits.canFinish()) askAbout(edits.finish());
  else if (key === " " || key === "Enter") askAbout(edits.place(snapped(cursor(), state.tool)));
  else if (key === "Delete" && state.draft.length) changed({ draft: state.draft.slice(0, -1) });
  else return key === "Delete" && keyWithSelection(key);
  return true;
}

function keyWithSelection(key, step) {
  if (!selection()) return false;
  const { corner, selected } = state;
  const points = pixels(selection());
  if (step && corner === null) edits.moveShape(points, step, `nudge ${selected}`);
  else if (step) edits.moveCorner(edits.onFrame(plus(points[corner], step)), `nudge ${selected} ${corner}`);
  else if (key === " ") select(selected, corner === points.length - 1 ? null : (corner ?? -1) + 1);
  else if (key === "+" && edits.isPolygon(selection().kind)) edits.addCorner(corner ?? 0);
  else if (key === "Delete" && edits.canRemoveCorner()) edits.removeCorner();
  else if (key === "Delete") edits.remove(selected);
  else return false;
  return true;
}

stage.addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey || !clip()?.size) return;
  const key = event.key === "Backspace" ? "Delete" : event.key;
  const step = ARROWS[key]?.map((value) => value * (event.shiftKey ? 10 : 1));
  if ((state.tool === "select" ? keyWithSelection : keyWhileDrawing)(key, step)) event.preventDefault();
});

function takeUp(tool, byKeyboard) {
  press = null;
  if (byKeyboard && clip()?.size) state.cursor = cursor();
  chooseTool(tool);
  stage.focus({ preventScroll: true });
}

document.addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey || $("dialog[open]")) return;
  const tool = event.key === "Escape" ? "select" : !event.target.matches("li input") && TOOLS[event.key.toLowerCase()];
  if (tool) takeUp(tool, true);
});

for (const button of $$("[data-tool]")) {
  button.addEventListener("click", (event) => takeUp(button.dataset.tool, event.detail === 0));
}
$("#finish").addEventListener("click", (event) => askAbout(edits.finish(), event.pointerType === "touch"));
$("#cancel").addEventListener("click", () => takeUp("select", false));
