// The changes that can be made to a drawing, whether by pointer, keyboard or panel. Points are in the source's pixels.

import { changed, clip, edit, editShape, editShapes, pixels, selection, shapes, state } from "./state.js";

const NAMES = { lines: "line", zones: "zone", ignore: "region", ground: "point" };
const FARTHEST = 1e6; // that a config takes

export const isPolygon = (kind) => kind === "zones" || kind === "ignore";
export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const rounded = (point) => point.map((value) => Math.round(clamp(value, -FARTHEST, FARTHEST) * 10) / 10);
export const onFrame = (point) => rounded(point.map((value, axis) => clamp(value, 0, clip().size[axis])));

const everywhere = () => Object.values(state.drawing).flat();
export const groundPoints = (list = everywhere()) => list.filter((shape) => shape.kind === "ground");

function newName(kind) {
  const taken = new Set((kind === "ground" ? groundPoints() : shapes()).map((shape) => shape.name));
  let number = 1;
  while (taken.has(`${NAMES[kind]} ${number}`)) number++;
  return `${NAMES[kind]} ${number}`;
}

// Adds a shape of the tool's kind, and selects it. The ground tool stays in hand, since it takes four points.
export function add(points) {
  const kind = state.tool;
  const shared = kind === "ground" && groundPoints().find((shape) => shape.name === state.wanted);
  const name = shared ? shared.name : newName(kind);
  const shape = { kind, name, points, frame: null, metres: shared ? shared.metres : [null, null] };
  const [tool, corner] = kind === "ground" ? [kind, 0] : ["select", null];
  editShapes([...shapes(), shape], { selected: shapes().length, corner, tool, draft: [], wanted: null });
  return shape;
}

// Takes the next point of a new shape. Returns the shape, if that completes it.
export function place(point) {
  if (state.draft.some((other) => `${other}` === `${point}`)) return undefined;
  const draft = [...state.draft, point];
  if (draft.length === { ground: 1, lines: 2 }[state.tool]) return add(draft);
  changed({ draft, selected: null, corner: null });
  return undefined;
}

export const canFinish = () => isPolygon(state.tool) && state.draft.length >= 3;
export const finish = () => (canFinish() ? add(state.draft) : undefined);

const reshape = (points, values, gesture) => editShape(state.selected, { points, frame: null }, values, gesture);

export function moveCorner(point, gesture) {
  reshape(pixels(selection()).map(rounded).with(state.corner, rounded(point)), {}, gesture);
}

// Puts the selected shape a `step` from `points`, but no further out of the frame than they are.
export function moveShape(points, step, gesture) {
  const [dx, dy] = step.map((value, axis) => {
    const own = points.map((point) => point[axis]);
    return clamp(value, Math.min(-Math.min(...own), 0), Math.max(clip().size[axis] - Math.max(...own), 0));
  });
  reshape(
    points.map(([x, y]) => rounded([x + dx, y + dy])),
    {},
    gesture,
  );
}

export const middle = ([x0, y0], [x1, y1]) => [(x0 + x1) / 2, (y0 + y1) / 2];

// Adds a corner halfway along the side that starts at corner `side`, and selects it.
export function addCorner(side, gesture) {
  const points = pixels(selection());
  const point = middle(points[side], points[(side + 1) % points.length]);
  reshape(points.toSpliced(side + 1, 0, point).map(rounded), { corner: side + 1 }, gesture);
}

export const canRemoveCorner = () => state.corner !== null && selection()?.points.length > 3;
export const removeCorner = () =>
  editShape(state.selected, { points: selection().points.toSpliced(state.corner, 1) }, { corner: null });
export const remove = (index) => editShapes(shapes().toSpliced(index, 1), { selected: null, corner: null });
export const swapSides = (index) => editShape(index, { points: shapes()[index].points.toReversed() }, { corner: null });

// Gives a ground point its place, and so also the points of that name on the other cameras.
export function setMetres(index, typed, gesture) {
  const own = shapes()[index];
  const metres = typed.map((value) => (Math.abs(value) <= FARTHEST ? value : null));
  const follows = (shape, camera) => camera !== state.camera && shape.kind === "ground" && shape.name === own.name;
  const cameras = Object.entries(state.drawing).map(([camera, list]) => [
    camera,
    list.map((shape) => (shape === own || (own.name && follows(shape, camera)) ? { ...shape, metres } : shape)),
  ]);
  edit(Object.fromEntries(cameras), {}, gesture);
}

// Gives a ground point the place that its name has on another camera.
export function shareMetres(index, gesture) {
  const own = shapes()[index];
  const others = groundPoints().filter((shape) => !shapes().includes(shape) && !shape.metres.includes(null));
  const shared = own?.kind === "ground" && own.name && others.find((shape) => shape.name === own.name);
  if (shared) editShape(index, { metres: shared.metres }, {}, gesture);
}
