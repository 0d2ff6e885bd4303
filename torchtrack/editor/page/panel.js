// The list beside the picture: each shape's name and count, and the state of the calibration.

import { $, $$, html, plural, say, sentence, whenChanged } from "./dom.js";
import * as edits from "./edits.js";
import * as model from "./state.js";

const { state, shapes } = model;
const NEEDED = 4; // ground points of a calibration
const indexOf = (element) => Number(element.closest("li").dataset.index);
const numbersIn = (element) => $$("input", element).map((input) => input.valueAsNumber);

// Puts the keyboard where a new shape still needs typing. A name can wait, if that would raise a keyboard on the screen.
export function askAbout(shape, byTouch = false) {
  const row = shape && $(`#list li[data-index="${shapes().indexOf(shape)}"]`);
  if (!row) return;
  row.scrollIntoView({ block: "nearest" });
  const wanted = shape.kind === "ground" ? shape.metres[0] === null && ".metres input" : !byTouch && ".name";
  if (!wanted) return;
  $(wanted, row).focus();
  $(wanted, row).select();
}

// Takes the keyboard from a field, if one has it.
export function endTyping() {
  if (document.activeElement.matches("li input")) $("#stage").focus();
}

function newRow(kind) {
  const row = $("#row").content.firstElementChild.cloneNode(true);
  const on = (selector, type, act) => $(selector, row).addEventListener(type, (event) => act(indexOf(row), event));
  row.className = kind;
  $(".pick use", row).setAttribute("href", `#icon-${kind}`);
  const choose = (index) => state.selected === index || model.select(index, kind === "ground" ? 0 : null);
  on(".name", "focus", choose);
  on(".metres", "focusin", choose);
  on(".count", "click", choose);
  on(".pick", "click", (index) => {
    model.chooseTool("select");
    choose(index);
    $("#stage").focus();
  });
  on(".name", "input", (index, { target }) => model.editShape(index, { name: target.value }, {}, `name ${index}`));
  on(".name", "change", (index) => edits.shareMetres(index, `name ${index}`));
  on(".metres", "input", (index) => edits.setMetres(index, numbersIn($(".metres", row)), `metres ${index}`));
  on(".corner", "input", (index) => {
    const point = numbersIn($(".corner", row));
    if (point.every(Number.isFinite)) edits.moveCorner(point, `corner ${index}`);
  });
  on(".swap", "click", edits.swapSides);
  on(".remove", "click", edits.removeCorner);
  on(".delete", "click", (index) => {
    edits.remove(index);
    $("#stage").focus();
  });
  row.addEventListener("focusout", model.endGesture);
  row.addEventListener("keydown", ({ key, target }) => {
    const inputs = $$(".metres input", row);
    if (key === "Enter" && target.matches("input")) (target === inputs[0] ? inputs[1] : $("#stage")).focus();
  });
  return row;
}

// Half-typed numbers, such as "-" and "1.", are left alone.
function showNumbers(element, values) {
  for (const [n, input] of $$("input", element).entries()) {
    if (input !== document.activeElement) input.value = values[n] ?? "";
  }
}

function countText(shape, index) {
  const count = model.countOf(index) ?? {};
  if (shape.kind === "ground") {
    const fit = model.fitOf(index);
    return fit ? `${fit.error.toFixed(2)} m off` : "";
  }
  if (!model.hasTracks()) return model.clip()?.error ? "No count" : "Counting…";
  const partly = model.clip()?.state === "done" ? "" : " so far";
  if ("right" in count) return `${count.right} right · ${count.left} left${partly}`;
  if ("hidden" in count) return `Hides ${plural(count.hidden, "person", "people")}${partly}`;
  if (!("visits" in count)) return count.problem ? "No count" : "Counting…";
  const more = count.visits ? ` · mean ${count.mean_dwell} s · peak ${count.peak}` : "";
  return plural(count.visits, "visit") + (partly || more);
}

function placeProblem(shape) {
  const differs = (other) => other.name === shape.name && `${other.metres}` !== `${shape.metres}`;
  return (
    shape.kind === "ground" && shape.name && edits.groundPoints().some(differs) && "its name has another place too"
  );
}

function drawRow(row, shape, index) {
  const chosen = index === state.selected;
  row.dataset.index = index;
  row.classList.toggle("selected", chosen);
  if ($(".name", row).value !== shape.name) $(".name", row).value = shape.name;
  $(".metres", row).hidden = shape.kind !== "ground";
  showNumbers($(".metres", row), shape.metres);
  say($(".count", row), countText(shape, index));
  $(".swap", row).hidden = !(chosen && shape.kind === "lines");
  $(".corner", row).hidden = !chosen || state.corner === null;
  showNumbers($(".corner", row), model.pixels(shape)[state.corner] ?? []);
  $(".remove", row).hidden = !edits.canRemoveCorner();
  const problem = model.countOf(index)?.problem ?? placeProblem(shape);
  say($(".problem", row), problem && sentence(problem));
}

function calibrationText(points, given) {
  const placed = points.filter((point) => !point.metres.includes(null)).length;
  if (placed < NEEDED) {
    if (given) return `Calibrated by ${given}. Four ground points would replace that.`;
    if (points.length) return `${placed} of the ${NEEDED} points that a calibration needs.`;
    return "Four spots whose places you know give positions in metres.";
  }
  const advice = placed === NEEDED ? "Four points always fit exactly. A fifth checks them." : "";
  return given ? `On saving, these replace ${given}. ${advice}` : advice;
}

const drawElsewhere = whenChanged((names, wanted) => {
  const buttons = JSON.parse(names).map((name) => {
    const button = html("button", { type: "button", "aria-pressed": name === wanted }, name);
    button.addEventListener("click", () => {
      model.chooseTool("ground", name);
      $("#stage").focus();
    });
    return button;
  });
  $("#elsewhere div").replaceChildren(...buttons);
  $("#elsewhere").hidden = !buttons.length;
});

const reveal = whenChanged(() => $("#list li.selected")?.scrollIntoView({ block: "nearest" }));

export function drawPanel() {
  for (const section of $$("#list [data-kind]")) {
    const list = $("ul", section);
    const own = [...shapes().entries()].filter(([, shape]) => shape.kind === section.dataset.kind);
    while (list.children.length > own.length) list.lastChild.remove();
    while (list.children.length < own.length) list.append(newRow(section.dataset.kind));
    for (const [n, [index, shape]] of own.entries()) drawRow(list.children[n], shape, index);
  }
  reveal(state.selected, state.corner);

  const { calibration, command } = state.cameras.find(({ name }) => name === state.camera) ?? {};
  const points = edits.groundPoints(shapes());
  const problem = model.answer("ground")?.problem;
  say($("#calibration"), problem ? sentence(problem) : calibrationText(points, calibration));
  $("#calibration").classList.toggle("problem", Boolean(problem));
  const missing = edits.groundPoints().filter(({ name }) => name && !points.some((point) => point.name === name));
  drawElsewhere(JSON.stringify([...new Set(missing.map(({ name }) => name))]), state.wanted);

  say($("#command code"), command);
  $("#command").hidden = !command || !model.isSaved() || shapes().length === points.length;
  say($("#failure"), model.clip()?.error && `Tracking failed: ${model.clip().error}. Reload the page to try again.`);
}
