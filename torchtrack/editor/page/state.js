// All that the page knows, and its undo history. Whoever changes `state` calls `changed`, which draws everything.
//
// A drawing has a list of shapes for each camera's name. A shape is `Shape` of shapes.py, and is never changed in place.

export const state = {
  file: "",
  revision: 0,
  cameras: [], // {name, calibration, command}
  saved: {}, // the drawing that the file has
  drawing: {},
  camera: "", // the name of the one on show
  still: 0,
  tool: "select", // or the kind of shape to draw
  selected: null, // a shape's index
  corner: null, // the index of one of its points
  draft: [], // the points so far of a new shape
  cursor: null, // where the next would go
  wanted: null, // the name of another camera's ground point, which is to be placed on this one
  // The server's latest answers, as previews.py gives them.
  status: {},
  people: null,
  counts: null,
  ground: null,
};

const listeners = [];
export const onChange = (listener) => listeners.push(listener);

export function changed(values = {}) {
  Object.assign(state, values);
  for (const listener of listeners) listener();
}

export const shapes = () => state.drawing[state.camera] ?? [];
export const selection = () => shapes()[state.selected];
export const clip = () => state.status[state.camera];
export const isSaved = () => JSON.stringify(state.drawing) === JSON.stringify(state.saved);
export const select = (selected, corner = null) => changed({ selected, corner });
export const chooseTool = (tool, wanted = null) => changed({ tool, wanted, draft: [], selected: null, corner: null });

export function showCamera(camera) {
  changed({ camera, selected: null, corner: null, draft: [], cursor: null, wanted: null });
}

// One of the server's answers, if it is about the camera on show.
export const answer = (name) => (state[name]?.asked.camera === state.camera ? state[name].value : undefined);

export const hasTracks = () => answer("people")?.moments.length > 0;

// The count of the shape at `index`. While it moves, that is the count of where it last was.
export function countOf(index) {
  const asked = state.counts?.asked.shapes;
  return asked?.length === shapes().length && asked[index].kind === shapes()[index].kind
    ? answer("counts")?.[index]
    : undefined;
}

// Where the calibration puts the ground point at `index`, and its error in metres.
export function fitOf(index) {
  const fits = answer("ground")?.fits;
  const points = shapes().filter((shape) => shape.kind === "ground");
  return fits?.length === points.length ? fits[points.indexOf(shapes()[index])] : undefined;
}

// A shape's points in the source's pixels.
export function pixels({ points, frame }) {
  const size = clip()?.size;
  return frame && size ? points.map(([x, y]) => [(x * size[0]) / frame[0], (y * size[1]) / frame[1]]) : points;
}

// The time of the still on show, in seconds. A source without pixels has only its people's.
export const times = () =>
  clip()?.stills.length ? clip().stills : (answer("people")?.moments.map((m) => m.time) ?? []);
export const now = () => times()[Math.min(state.still, times().length - 1)] ?? 0;

// That of some moments which is at the still on show, if any is.
export function momentNow(moments) {
  const gap = (moment) => Math.abs(moment.time - now());
  const nearest = moments.reduce((best, moment) => (gap(moment) < gap(best) ? moment : best), moments[0]);
  const step = moments.length > 1 ? moments[1].time - moments[0].time : 0;
  return nearest && gap(nearest) <= step + 1e-3 ? nearest : undefined;
}

// By identity, the path through some moments. `pointsOf` gives a moment's point for each of its `ids`.
export function pathsThrough(moments, pointsOf) {
  const paths = new Map(moments.flatMap(({ ids }) => ids.map((id) => [id, []])));
  for (const moment of moments) {
    for (const [n, point] of pointsOf(moment).entries()) paths.get(moment.ids[n]).push(point);
  }
  return paths;
}

const past = [];
const future = [];
let gesture = null;

// Replaces the drawing. Edits in a row with the same `name`, such as those of one drag, are undone together.
export function edit(drawing, values = {}, name = null) {
  if (name === null || name !== gesture) past.push({ drawing: state.drawing, camera: state.camera });
  gesture = name;
  future.length = 0;
  changed({ drawing, ...values });
}

export const editShapes = (list, values, name) => edit({ ...state.drawing, [state.camera]: list }, values, name);
export const editShape = (index, fields, values, name) =>
  editShapes(shapes().with(index, { ...shapes()[index], ...fields }), values, name);

export function endGesture() {
  gesture = null;
}

function travel(from, to) {
  if (!from.length) return;
  const { drawing, camera } = from.pop();
  to.push({ drawing: state.drawing, camera });
  gesture = null;
  changed({ drawing, camera, selected: null, corner: null, draft: [] });
}

export const undo = () => (state.draft.length ? changed({ draft: state.draft.slice(0, -1) }) : travel(past, future));
export const redo = () => travel(future, past);
export const canUndo = () => past.length > 0 || state.draft.length > 0;
export const canRedo = () => future.length > 0;

// Takes the file as the server has read it anew. Undo then leads back to that, and no further.
export function opened({ file, revision, cameras, saved, drawing }) {
  const camera = cameras.some(({ name }) => name === state.camera) ? state.camera : cameras[0].name;
  Object.assign(state, { file, revision, cameras, saved, drawing });
  past.length = future.length = 0;
  gesture = null;
  if (!isSaved()) past.push({ drawing: saved, camera });
  showCamera(camera);
}
