// Small helpers for the document. Text only ever goes in as text, so a name cannot become markup.

export const $ = (selector, root = document) => root.querySelector(selector);
export const $$ = (selector, root = document) => [...root.querySelectorAll(selector)];

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

export const html = (tag, attributes, ...children) => filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// An SVG path through each of some lists of [x, y].
export const route = (...lines) => lines.map((points) => `M${points.join("L")}`).join("");

// Sets an element's text, and hides the element if there is none.
export function say(element, text) {
  if (element.textContent !== (text ?? "")) element.textContent = text ?? "";
  element.hidden = !text;
}

// Wraps `draw` so that it runs only when one of its arguments is another than the last time.
export function whenChanged(draw) {
  let last = null;
  return (...values) => {
    if (last?.every((value, n) => value === values[n])) return;
    last = values;
    draw(...values);
  };
}

export const plural = (count, one, many = `${one}s`) => `${count} ${count === 1 ? one : many}`;
export const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}.`;
