// The view from above: each calibrated camera's people in a colour of its own, in metres, with y up.

import { $, html, route, svg, whenChanged } from "./dom.js";
import { groundPoints } from "./edits.js";
import { answer, changed, momentNow, pathsThrough, state } from "./state.js";

const COLOURS = ["#4cc9ff", "#ffa94d", "#8ce99a", "#f783ff", "#ffe066", "#ff8787", "#b197fc", "#63e6be"];
const CLOSE = 0.5; // metres between two cameras' people that their boxes' jitter explains
const section = $("#above");
const map = $("svg", section);
let room = [0, 0];
let toMap = (point) => point;

new ResizeObserver(([{ contentRect }]) => {
  room = [contentRect.width, contentRect.height];
  changed();
}).observe(map);

const colourOf = (camera) => COLOURS[state.cameras.findIndex(({ name }) => name === camera) % COLOURS.length];

// The middle and the span, along x and y, of the marks and of most people: a few near the horizon would dwarf the rest.
function extent(people, marks) {
  return [0, 1].map((axis) => {
    const sorted = people.map((point) => point[axis]).sort((a, b) => a - b);
    const most = sorted.length ? [0.02, 0.98].map((share) => sorted[Math.floor(share * sorted.length)]) : [];
    const values = [...most, ...marks.map((point) => point[axis])];
    const [low, high] = values.length ? [Math.min(...values), Math.max(...values)] : [0, 0];
    return { middle: (low + high) / 2, span: 1.15 * Math.max(high - low, 4) };
  });
}

function gridLines([across, up], scale, step) {
  const ticks = ({ middle }, side) => {
    const first = Math.ceil((middle - side / scale / 2) / step);
    return Array.from({ length: side / scale / step + 1 }, (_, n) => (first + n) * step);
  };
  const columns = ticks(across, room[0]).map((x) => `M${toMap([x, 0])[0]} 0V${room[1]}`);
  const rows = ticks(up, room[1]).map((y) => `M0 ${toMap([0, y])[1]}H${room[0]}`);
  return svg("path", { class: "grid", d: [...columns, ...rows].join("") });
}

function paths({ camera, moments }) {
  const own = pathsThrough(moments, ({ metres }) => metres.map(toMap));
  return svg("path", { class: "paths", d: route(...own.values()), stroke: colourOf(camera) });
}

function verdict({ camera, distance }, views) {
  if (camera === state.camera) return ["this camera", ""];
  if (!views.some((view) => view.camera === state.camera)) return ["", ""];
  if (distance === null) return ["too few people in both views", ""];
  const figure = `${distance.toFixed(2)} m`;
  return distance <= CLOSE ? [`people coincide · ${figure}`, "good"] : [`do not coincide · ${figure}`, "bad"];
}

const drawMap = whenChanged((views) => {
  const marks = groundPoints()
    .map((point) => point.metres)
    .filter((metres) => !metres.includes(null));
  const [across, up] = extent(
    views.flatMap(({ moments }) => moments.flatMap(({ metres }) => metres)),
    marks,
  );
  const scale = Math.min(room[0] / across.span, room[1] / up.span);
  toMap = ([x, y]) => [room[0] / 2 + (x - across.middle) * scale, room[1] / 2 - (y - up.middle) * scale];
  const step = 10 ** Math.max(Math.ceil(Math.log10(6 / scale)), 0);
  const crosses = marks.map((metres) => `M${toMap(metres)}m-4 0h8m-4-4v8`).join("");
  const grid = scale > 0 ? [gridLines([across, up], scale, step)] : [];
  map.replaceChildren(...grid, ...views.map(paths), svg("path", { class: "marks", d: crosses }), svg("g", {}));
  $("h2 span", section).textContent = scale > 0 ? `${step} m grid` : "";

  const legend = views.map((view) => {
    const [text, style] = verdict(view, views);
    const name = html("b", {}, view.camera);
    name.style.color = colourOf(view.camera);
    return html("li", {}, name, html("span", { class: style }, text));
  });
  $("ul", section).replaceChildren(...(views.length > 1 || views[0].camera !== state.camera ? legend : []));
});

export function drawAbove() {
  const views = answer("ground")?.views;
  // It stays while another camera's answer is on its way, so that the list above it does not jump.
  if (views) section.hidden = !views.length;
  if (!views?.length) return;
  drawMap(views, room);
  const dots = views.flatMap(({ camera, moments }) =>
    (momentNow(moments)?.metres ?? [])
      .map(toMap)
      .map(([cx, cy]) => svg("circle", { cx, cy, r: 4, fill: colourOf(camera) })),
  );
  map.lastChild.replaceChildren(...dots);
}
