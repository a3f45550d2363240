// The charts' time range, and the controls that select it.

import { html } from "./dom.js";
import { DAY_MS, HOUR_MS, MINUTE_MS } from "./format.js";
import { getRoute, navigate } from "./router.js";

const AGES_MS = new Map([["1h", HOUR_MS], ["24h", DAY_MS], ["7d", 7 * DAY_MS], ["30d", 30 * DAY_MS], ["1y", 365 * DAY_MS]]);

// `since` is undefined for the range "latest", and `until` for any range that ends now.
export function getSelectedRange(nowMs) {
  const { range, since, until } = getRoute();
  if (+since >= 0 && +since < +until) return { name: "dates", since: +since, until: +until };
  return AGES_MS.has(range) ? { name: range, since: Math.max(0, nowMs - AGES_MS.get(range)) } : { name: "latest" };
}

// The key is constant until the user selects another range.
export const getRangeKey = (range) => (range.until ? `${range.since} ${range.until}` : range.name);

// Returns the time axis's bounds. Unless dates are selected it starts at the first point, so a new query fills it.
export function getAxisBounds(range, times, nowMs, minSpanMs) {
  if (range.until) return [Math.min(range.since, times[0]), range.until];
  const until = Math.max(nowMs, times.at(-1));
  return [Math.min(times[0], until - minSpanMs), until];
}

export const zoomToRange = (since, until) => navigate({ range: null, since: Math.max(0, Math.floor(since)), until: Math.ceil(until) });

const formatLocalInput = (ms) => new Date(ms - new Date(ms).getTimezoneOffset() * MINUTE_MS).toISOString().slice(0, 16);

// Appends the controls to `element`. Returns a function that updates them, given the daemon's time.
export function createRangePicker(element) {
  const [from, to] = [0, 1].map(() => html("input", { type: "datetime-local", required: "", min: "1970-01-02T00:00" }));
  const form = html("form", { class: "dates", hidden: "" }, html("label", {}, "From ", from), html("label", {}, "to ", to), html("button", {}, "Show"));
  const buttons = ["latest", ...AGES_MS.keys()].map((name) => html("button", {
    value: name,
    onclick() {
      form.hidden = true;
      navigate({ range: name === "latest" ? null : name, since: null, until: null });
    },
  }, name === "latest" ? "Latest" : name));
  buttons.push(html("button", { value: "dates", onclick: () => void (form.hidden = !form.hidden) }, "Dates"));
  form.oninput = () => to.setCustomValidity(new Date(from.value) < new Date(to.value) ? "" : "The end must be after the start.");
  form.onsubmit = (event) => {
    event.preventDefault();
    zoomToRange(+new Date(from.value), +new Date(to.value));
  };
  element.append(html("div", { class: "segments", role: "group", "aria-label": "Time range" }, ...buttons), form);

  let currentKey = null;
  return (nowMs) => {
    const range = getSelectedRange(nowMs);
    if (getRangeKey(range) === currentKey) return;
    currentKey = getRangeKey(range);
    for (const button of buttons) button.setAttribute("aria-pressed", button.value === range.name);
    form.hidden = !range.until;
    from.value = formatLocalInput(range.since ?? nowMs - DAY_MS);
    to.value = formatLocalInput((range.until ?? nowMs) + MINUTE_MS - 1);
    form.oninput();
  };
}
