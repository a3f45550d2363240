// The page of one mote: its state, readings, battery, energy, links and events.

import { getQueryKey, isActive } from "./answers.js";
import { requestJson, throttle } from "./api.js";
import { Chart } from "./chart.js";
import { $, buildCells, buildMeter, buildTableHead, html, reorderChildren, updateChildren } from "./dom.js";
import { MAX_EVENTS, drawEvents } from "./events.js";
import { MINUTE_MS, formatCell, formatCount, formatDays, formatDuration, formatFullTime, formatMoteName, formatMoteState, formatNumber, formatPercent, formatPower } from "./format.js";
import { HistoryView } from "./history_view.js";
import { COLOURS } from "./legend.js";
import { drawMoteActions } from "./mote_actions.js";
import { buildMoteLink, buildOverviewFragment, redirect } from "./router.js";
import { createRangePicker, getAxisBounds, getRangeKey, getSelectedRange } from "./time_range.js";

const MAX_QUERIES = 8; // Active queries first, then the newest.
const POOR_QUALITY = 0.5; // Two attempts for each packet.
const PERCENT_AXIS = [-2, 102]; // Padded so that lines at 0 and 100 are not clipped.
const UNCERTAIN_BATTERY_TEXT = "; in doubt since a restart. If it is new, press Battery changed";
const CAUSE_LABELS = {
  sleep: "Asleep", boot: "Waking up", processor: "Processor and sensors",
  guard: "Listening for clock drift", data: "Data frames", control: "Control frames",
};

const updateRangePicker = createRangePicker($("mote-range"));
const batteryChart = new Chart();
const histories = new Map();
let mote = null, range = null;

$("battery-chart").append(batteryChart.element);

export function drawMotePage(id, state) {
  const { motes } = state.network, match = motes.find((entry) => String(entry.id) === id);
  // Redirects to the mote's current id after a rename, or if `id` is an address.
  const address = String(mote?.id) === id ? String(mote.address) : match ? null : id;
  const matchByAddress = motes.find((entry) => String(entry.address) === address);
  if (matchByAddress && matchByAddress !== match) return redirect({ mote: matchByAddress.id });
  if (match?.id !== mote?.id) closeMotePage();
  $("back").href = buildOverviewFragment();
  $("mote-cards").hidden = !match;
  updateChildren($("mote-title"), match ? formatMoteName(match) : `There is no mote ${id}`);
  updateChildren($("mote-state"), match ? formatMoteState(match) : "");
  if (!match) return;
  const previousKey = range && getRangeKey(range);
  [mote, range] = [match, getSelectedRange(state.status.time_ms)];
  $("mote-state").className = mote.reachable ? "badge" : "badge error";
  updateRangePicker(state.status.time_ms);
  drawProperties(state);
  drawEnergy();
  drawLinks(state);
  drawReadings(state);
  drawMoteActions(mote, state);
  loadBatteryAndEvents(getRangeKey(range) !== previousKey);
}

export function closeMotePage() {
  for (const { history } of histories.values()) history.destroy();
  histories.clear();
  $("battery-chart").hidden = true;
  for (const id of ["mote-events", "battery-note"]) updateChildren($(id));
  mote = range = null;
}

export function addMoteAnswer(result) {
  for (const { history } of histories.values()) history.addAnswer(result);
}

function formatValue(value) {
  if (value === null || typeof value !== "object") return formatCell(value);
  return (Array.isArray(value) ? value.map(formatValue) : Object.entries(value).map(([name, entry]) => `${name} ${formatValue(entry)}`)).join(", ");
}

function drawProperties({ status, plan }) {
  const operators = (plan?.hosts ?? []).filter((host) => host.node === mote.id);
  const properties = [
    ["Last heard", mote.heard_ms && `${formatFullTime(mote.heard_ms)} (${formatDuration(Math.max(0, status.time_ms - mote.heard_ms))} ago)`],
    ["Backlog", mote.backlog && `${formatCount(mote.backlog.readings, "reading")} since ${formatFullTime(mote.backlog.since_ms)}`],
    ["Battery", mote.level === null ? (mote.gateway ? null : "on mains power")
      : `${formatPercent(mote.level)}, ${formatNumber(mote.remaining_j, 3)} J${mote.battery_in_doubt ? UNCERTAIN_BATTERY_TEXT : ""}`],
    ["Solar panel", mote.harvest_w ? `${formatNumber(1000 * mote.harvest_w, 3)} mW on average` : null],
    ["Life left", mote.days_left === null ? null : formatDays(mote.days_left)],
    ["Sensors", mote.sensors], ["Board", mote.board], ["Profile", mote.profile], ["Firmware", mote.firmware],
    ["Address", mote.address],
    ["Position", mote.x === null ? null : `${formatNumber(mote.x, 4)} m, ${formatNumber(mote.y, 4)} m`],
    ["Attributes", mote.attributes],
    ["Runs", operators.map(({ operator, share }) => (share < 1 ? `${operator} (${formatPercent(share)} of rounds)` : operator))],
  ];
  const formatted = properties.map(([name, value]) => [name, (value ?? null) === null ? "" : String(formatValue(value))]).filter(([, text]) => text);
  updateChildren($("facts"), ...formatted.flatMap(([name, text]) => [html("dt", {}, name), html("dd", {}, text)]));
}

function drawEnergy() {
  const causes = Object.entries(mote.energy_w ?? {}).sort(([, a], [, b]) => b - a);
  const totalWatts = causes.reduce((sum, [, watts]) => sum + watts, 0);
  $("energy").hidden = !(totalWatts > 0);
  if ($("energy").hidden) return;
  updateChildren($("energy-total"), `${formatPower(totalWatts)} on average`);
  updateChildren($("causes"), ...causes.flatMap(([cause, watts]) => [
    html("span", {}, CAUSE_LABELS[cause] ?? cause), buildMeter(watts / causes[0][1], "highlighted"),
    html("span", {}, `${formatPower(watts)}, ${formatPercent(watts / totalWatts)}`),
  ]));
}

function drawLinks({ network, plan }) {
  const paths = (plan?.paths ?? []).filter((path) => path.sender === mote.id || path.receiver === mote.id);
  const countPackets = (sender, receiver) => paths.find((path) => path.sender === sender && path.receiver === receiver)?.packets ?? 0;
  const links = network.links.filter(({ a, b }) => a === mote.id || b === mote.id).map(({ a, b, quality }) => {
    const neighbour = a === mote.id ? b : a;
    return { neighbour, quality, sent: countPackets(mote.id, neighbour), received: countPackets(neighbour, mote.id) };
  });
  links.sort((a, b) => b.sent - a.sent || b.received - a.received || b.quality - a.quality);
  const rows = links.map(({ neighbour, quality, sent, received }) => html("tr", {}, ...buildCells([
    buildMoteLink(neighbour),
    html("span", { class: quality < POOR_QUALITY ? "incomplete" : "" }, formatPercent(quality)),
    ...[sent, received].map((count) => (count ? formatNumber(count, 3) : "–")),
  ])));
  const emptyRow = html("tr", {}, html("td", { colspan: 4 }, "It has no usable link."));
  updateChildren($("links"), buildTableHead(["neighbour", "quality", "sends", "receives"]), html("tbody", {}, ...(rows.length ? rows : [emptyRow])));
}

function drawReadings({ queries }) {
  const perMote = mote.gateway ? [] : queries.filter((query) => query.fields.some((field) => field.key && field.mote));
  const visibleQueries = new Map(perMote.sort((a, b) => isActive(b) - isActive(a) || b.id - a.id)
    .slice(0, MAX_QUERIES).map((query) => [getQueryKey(query), query]));
  for (const [key, { history }] of histories) if (!visibleQueries.has(key) && histories.delete(key)) history.destroy();
  for (const [key, query] of visibleQueries) {
    if (!histories.has(key)) {
      const history = new HistoryView(query, mote.id), title = html("p", { class: "sql" });
      histories.set(key, { history, title, element: html("div", { class: "history" }, title, history.element) });
    }
    updateChildren(histories.get(key).title, html("b", {}, `Query ${query.id}, ${query.state}`), `  ${query.text}`);
    histories.get(key).history.setRange(range);
  }
  $("readings").hidden = mote.gateway;
  $("no-readings").hidden = visibleQueries.size > 0;
  reorderChildren($("mote-charts"), [...visibleQueries.keys()].map((key) => histories.get(key).element));
}

// With the range "latest", all of the battery's reports are loaded.
const loadBatteryAndEvents = throttle(async () => {
  if (!mote) return;
  const { id } = mote, { since, until } = range, key = getRangeKey(range);
  try {
    const [points, events] = await Promise.all([
      requestJson("GET", `/motes/${encodeURIComponent(id)}/battery`, { since, until }),
      requestJson("GET", "/events", { mote: id, limit: MAX_EVENTS, since, until }),
    ]);
    if (mote?.id !== id || getRangeKey(range) !== key) return;
    drawEvents($("mote-events"), events);
    drawBattery(points);
  } catch (error) {
    updateChildren($("battery-note"), `The battery's history could not be loaded: ${error.message}`);
  }
});

function drawBattery(points) {
  const hasGauge = points.some((point) => point.gauge !== null);
  $("battery").hidden = mote.level === null;
  $("battery-chart").hidden = !points.length;
  const buildLegendEntry = (label, index) => html("span", {}, html("i", { class: "swatch", style: { background: COLOURS[index] } }), ` ${label} `);
  const curves = [["estimate", "level"], ["gauge", "gauge"]].slice(0, hasGauge ? 2 : 1);
  updateChildren($("battery-note"), ...(!points.length ? ["No reports in this range."] : hasGauge ? curves.map(([label], index) => buildLegendEntry(label, index)) : []));
  if (!points.length) return;
  const times = points.map((point) => point.time_ms), [since, until] = getAxisBounds(range, times, 0, MINUTE_MS);
  const lines = curves.map(([label, field], index) => ({
    label, colour: COLOURS[index], mean: points.map((point) => (point[field] === null ? null : +(100 * point[field]).toFixed(2))),
  }));
  batteryChart.draw({ title: "Charge left (%)", unit: "%", limits: PERCENT_AXIS, since, until, times, lines });
}
