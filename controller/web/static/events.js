// Event lists, newest first.

import { html, updateChildren } from "./dom.js";
import { formatTime } from "./format.js";

export const MAX_EVENTS = 200;

export function drawEvents(list, events) {
  const buildItem = (event) => html("li", { class: `kind-${event.kind}` }, html("time", {}, formatTime(event.time_ms)), html("span", {}, event.text));
  updateChildren(list, ...(events.length ? events.map(buildItem).reverse() : [html("li", { class: "muted" }, "None.")]));
}
