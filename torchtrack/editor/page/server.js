// Asks the server, and keeps the answers in `state` up to date with the drawing.

import { $ } from "./dom.js";
import { changed, clip, isSaved, shapes, state } from "./state.js";

const POLL = { busy: 400, idle: 2000 }; // milliseconds
const GONE =
  "torchtrack draw does not answer. The drawing stays here; if you stopped the command, see what it printed.";

// Calls a method of editor.py or previews.py. An error has the HTTP `status`, unless there was no answer.
export async function ask(method, values) {
  const request = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(values) };
  const response = await fetch(method, request).catch(() => {
    throw new Error(GONE);
  });
  if (!response.ok) throw Object.assign(new Error(await response.text()), { status: response.status });
  return response.json();
}

// Keeps state[method] the answer to `question()`. One request is out at a time, so a drag never queues them up.
function follower(method, question, alsoOn) {
  let [last, busy] = [null, false];
  const key = () => JSON.stringify([question(), alsoOn(), state.revision]);
  return {
    isBehind: () => busy || last !== key(),
    async follow() {
      if (busy || !clip() || last === key()) return;
      const asked = question();
      [last, busy] = [key(), true];
      const value = await ask(method, asked).catch(() => undefined); // `poll` tells of a server that is gone
      busy = false;
      changed({ [method]: { asked, value } });
    },
    retry() {
      if (!busy && state[method]?.value === undefined) last = null;
    },
  };
}

const progress = (own) => [own?.tracks, own?.size];

function groundQuestion() {
  const matters = (shape) => shape.kind === "ground" || shape.kind === "ignore";
  const cameras = Object.entries(state.drawing).map(([camera, list]) => [camera, list.filter(matters)]);
  return { camera: state.camera, drawing: Object.fromEntries(cameras) };
}

const followers = [
  follower(
    "people",
    () => ({ camera: state.camera }),
    () => progress(clip()),
  ),
  follower(
    "counts",
    () => ({ camera: state.camera, shapes: shapes() }),
    () => progress(clip()),
  ),
  follower(
    "keep",
    () => ({ drawing: isSaved() ? null : state.drawing }),
    () => null,
  ),
  follower("ground", groundQuestion, () => Object.values(state.status).map(progress)),
];

// Leaving the page, which the browser asks about first, gives the drawing up.
addEventListener("pagehide", () => isSaved() || navigator.sendBeacon("keep", JSON.stringify({ drawing: null })));

export const isTracking = (own) => own?.state === "waiting" || own?.state === "tracking";

// The list is marked busy for as long as its figures may yet change.
export function follow() {
  for (const own of followers) own.follow();
  $("#list").ariaBusy = !clip() || isTracking(clip()) || followers.some((own) => own.isBehind());
}

let timer = 0;

// Asks how far the clips have got, now and from now on. `tell` is given what is wrong with the connection, or null.
export async function poll(tell) {
  clearTimeout(timer);
  try {
    const status = await ask("status", { camera: state.camera });
    for (const own of followers) own.retry();
    tell(null);
    changed({ status });
  } catch (error) {
    tell(error.status ? `${error.message}.` : error.message);
  }
  clearTimeout(timer);
  timer = setTimeout(poll, Object.values(state.status).some(isTracking) ? POLL.busy : POLL.idle, tell);
}
