// Draws the picture: the still, the grid and the people in the source's pixels, and the shapes in the screen's.

import { $, html, plural, route, say, svg, whenChanged } from "./dom.js";
import { clamp, isPolygon, middle } from "./edits.js";
import {
  answer,
  changed,
  clip,
  countOf,
  fitOf,
  hasTracks,
  momentNow,
  now,
  pathsThrough,
  pixels,
  shapes,
  state,
} from "./state.js";

const ORDER = ["ignore", "zones", "lines", "ground"]; // from the back
const ARROW = 24; // screen pixels, each way from a line
const [stage, picture, still] = [$("#stage"), $("#picture"), $("#still")];
let room = [0, 0]; // the stage's width and height
let shown = [1, 1]; // the picture's

// A source's pixel (0, 0) runs from 0 to 1, so its frame ends at its width and height.
export const toScreen = (point) => point.map((value, axis) => (value * shown[axis]) / clip().size[axis]);

export function toSource([x, y]) {
  const { left, top, width, height } = picture.getBoundingClientRect();
  return [((x - left) / width) * clip().size[0], ((y - top) / height) * clip().size[1]];
}

new ResizeObserver(([{ contentRect }]) => {
  room = [contentRect.width, contentRect.height];
  changed();
}).observe(stage);

// One still loads at a time, so that a slow connection still shows some while the slider moves.
function loadStill() {
  const address = `still?${new URLSearchParams({ camera: state.camera, at: now() })}`;
  if (still.dataset.camera !== state.camera) still.hidden = true;
  if (!clip().stills.length || !still.complete || still.getAttribute("src") === address) return;
  const { camera } = state;
  still.onload = () => {
    still.dataset.camera = camera;
    still.hidden = false;
    loadStill();
  };
  still.onerror = () => still.removeAttribute("src"); // so that the next change tries again
  still.src = address;
}

const tint = (id) => `hsl(${((id * 0.618034) % 1) * 360} 90% 65%)`;

const drawPaths = whenChanged((people) => {
  const feet = ({ boxes }) => boxes.map(([left, , right, bottom]) => [(left + right) / 2, bottom]);
  const paths = pathsThrough(people?.moments ?? [], feet);
  $("#paths").replaceChildren(...[...paths].map(([id, path]) => svg("path", { d: route(path), stroke: tint(id) })));
});

const drawBoxes = whenChanged((moment) => {
  const boxes = moment?.boxes.map(([x, y, right, bottom], n) =>
    svg("rect", { x, y, width: right - x, height: bottom - y, stroke: tint(moment.ids[n]) }),
  );
  $("#boxes").replaceChildren(...(boxes ?? []));
});

const drawGrid = whenChanged((ground) => $("#grid").setAttribute("d", route(...(ground?.lines ?? []))));

// A line's middle, and the unit step to its right: that of someone who looks from its first point to its second.
function sides([from, to]) {
  const length = Math.hypot(to[0] - from[0], to[1] - from[1]) || 1;
  return [middle(from, to), [(from[1] - to[1]) / length, (to[0] - from[0]) / length]];
}

function arrow(points) {
  const [[x, y], [dx, dy]] = sides(points);
  const at = (across, along) => [x + across * dx - along * dy, y + across * dy + along * dx];
  const shaft = route([at(-ARROW / 2, 0), at(ARROW - 8, 0)]);
  return svg("path", { class: "arrow", d: `${shaft}${route([at(ARROW, 0), at(ARROW - 10, 5), at(ARROW - 10, -5)])}Z` });
}

// A mark with an unseen ring around it, which is easier to hit.
const handle = ([cx, cy], kind, data) =>
  svg("g", { class: kind, ...data }, svg("circle", { class: "hit", cx, cy, r: 12 }), svg("circle", { cx, cy, r: 5 }));

function outline(kind, points, attributes) {
  const d = route(points) + (isPolygon(kind) ? "Z" : "");
  const strokes = ["hit", "shadow", "edge"].map((name) => svg("path", { class: name, d }));
  return svg("g", attributes, ...strokes, ...(kind === "lines" && points.length === 2 ? [arrow(points)] : []));
}

function drawShape(shape, index) {
  const points = pixels(shape).map(toScreen);
  const style = `${shape.kind}${index === state.selected ? " selected" : ""}`;
  if (shape.kind !== "ground") return outline(shape.kind, points, { class: style, "data-shape": index });
  const fit = fitOf(index);
  const miss = fit ? [svg("path", { class: "miss", d: route([points[0], toScreen(fit.pixel)]) })] : [];
  return svg("g", { class: style }, ...miss, handle(points[0], "mark", { "data-shape": index, "data-corner": 0 }));
}

// Every corner can be dragged at once. The selected polygon also has a handle on each side, which adds a corner.
function drawHandles(shape, index) {
  const points = pixels(shape).map(toScreen);
  const chosen = index === state.selected;
  const corners = points.map((point, n) =>
    handle(point, chosen && n === state.corner ? "corner chosen" : "corner", { "data-shape": index, "data-corner": n }),
  );
  const halves = (chosen && isPolygon(shape.kind) ? points : []).map((point, n) =>
    handle(middle(point, points[(n + 1) % points.length]), "half", { "data-shape": index, "data-side": n }),
  );
  return svg("g", { class: `${shape.kind}${chosen ? " selected" : ""}` }, ...halves, ...corners);
}

function drawDraft() {
  const parts = [];
  const placed = state.draft.map(toScreen);
  const cursor = state.cursor && toScreen(state.cursor);
  const points = cursor && `${cursor}` !== `${placed.at(-1)}` ? [...placed, cursor] : placed;
  if (placed.length) parts.push(outline(state.tool, points, {}), ...placed.map((point) => handle(point, "corner", {})));
  if (cursor) {
    const d = `M${cursor}m-14 0h10m8 0h10M${cursor}m0-14v10m0 8v10`;
    parts.push(svg("path", { class: "shadow", d }), svg("path", { class: "cross", d }));
  }
  return svg("g", { class: `draft ${state.tool}` }, ...parts);
}

// Each label is [text, its anchor on the screen, the direction in which it lies from there, its class].
function labelsOf(shape, index) {
  const points = pixels(shape).map(toScreen);
  const count = (hasTracks() && countOf(index)) || {};
  const joined = (figure) => [shape.name, figure].filter(Boolean).join(" · ");
  if (shape.kind === "ground") {
    const error = fitOf(index) && `${fitOf(index).error.toFixed(2)} m`;
    return [[joined(error), [points[0][0], points[0][1] - 9], [0, -1], "ground"]];
  }
  if (shape.kind === "lines") {
    const [[x, y], [dx, dy]] = sides(points);
    const beside = (side, sign, gap) => {
      const text = side in count ? `${count[side]} ${side}` : side;
      return [text, [x + sign * gap * dx, y + sign * gap * dy], [sign * dx, sign * dy], "lines side"];
    };
    const [topX, topY] = points[0][1] < points[1][1] ? points[0] : points[1];
    const name = [shape.name, [topX, topY - 9], [0, -1], "lines"];
    return [name, beside("right", 1, ARROW + 3), beside("left", -1, ARROW / 2 + 3)];
  }
  const centre = [0, 1].map((axis) => points.reduce((sum, point) => sum + point[axis], 0) / points.length);
  const figure = "visits" in count ? plural(count.visits, "visit") : "hidden" in count && `hides ${count.hidden}`;
  return [[joined(figure), centre, [0, 0], shape.kind]];
}

function drawLabels() {
  const labels = shapes()
    .flatMap(labelsOf)
    .filter(([text]) => text);
  const elements = labels.map(([text, , , style]) => html("span", { class: style }, text));
  $("#labels").replaceChildren(...elements);
  const sizes = elements.map((element) => [element.offsetWidth, element.offsetHeight]);
  for (const [n, [, anchor, direction]] of labels.entries()) {
    const longer = Math.max(...direction.map(Math.abs)) || 1;
    const corner = sizes[n].map((side, axis) => {
      const start = anchor[axis] + ((direction[axis] / longer - 1) * side) / 2;
      return `${Math.round(clamp(start, 2, shown[axis] - side - 2))}px`;
    });
    elements[n].style.translate = corner.join(" ");
  }
}

function whyNoPicture() {
  if (!clip()) return state.cameras.length ? "Opening…" : "There is nothing to show.";
  return clip().error ? "This camera has no picture." : "Waiting for the camera's first frame…";
}

export function drawPicture() {
  const size = clip()?.size;
  picture.hidden = !size;
  say($("#no-picture"), size ? "" : whyNoPicture());
  stage.dataset.drawing = state.tool;
  if (!size) return;
  const square = [size[0] * clip().pixel_aspect, size[1]];
  shown = square.map((side) => side * Math.min(room[0] / square[0], room[1] / square[1]));
  Object.assign(picture.style, { width: `${shown[0]}px`, height: `${shown[1]}px` });
  $("#scene").setAttribute("viewBox", `0 0 ${size.join(" ")}`);
  loadStill();

  const people = answer("people");
  drawGrid($("#show-grid").checked ? answer("ground") : undefined);
  drawPaths($("#show-paths").checked ? people : undefined);
  drawBoxes(people && momentNow(people.moments));

  const depth = ([index, shape]) => ORDER.indexOf(shape.kind) + (index === state.selected) / 2;
  const layered = [...shapes().entries()].sort((a, b) => depth(a) - depth(b));
  const outlines = layered.filter(([, shape]) => shape.kind !== "ground");
  $("#shapes").replaceChildren(
    ...layered.map(([index, shape]) => drawShape(shape, index)),
    ...outlines.map(([index, shape]) => drawHandles(shape, index)),
    ...(state.tool === "select" ? [] : [drawDraft()]),
  );
  drawLabels();
}
