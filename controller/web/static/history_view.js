// The charts of one query, optionally for one mote: a chart for each value column, with a line for each series.

import { requestJson, throttle } from "./api.js";
import { Chart } from "./chart.js";
import { html, reorderChildren, updateChildren } from "./dom.js";
import { formatColumnTitle, formatDuration } from "./format.js";
import { Legend } from "./legend.js";
import { getAxisBounds, getRangeKey } from "./time_range.js";
import { buildTimeline } from "./timeline.js";

export const LATEST_ROUNDS = 120;
const MAX_POINTS = 400, MIN_POINTS = LATEST_ROUNDS + 1;
const MAX_CHART_POINTS = 40_000; // Total over all lines of a chart, so more lines get fewer points each.
const SERIES_PER_PAGE = 500;
const RELOADS_PER_STEP = 4; // Limits the reloads of a chart whose points average many rounds.

export class HistoryView {
  #query;
  #mote;
  #range = null;
  #history = null;
  #offset = 0;
  #provisional = new Map();
  #charts = new Map();
  #grid = html("div", { class: "charts" });
  #note = html("p", { class: "muted note" }, "Loading…");
  #legend = new Legend(() => this.#draw(), (label) => this.#charts.forEach((chart) => chart.highlightLine(label)));
  #load = throttle(() => this.#fetchHistory());
  element = html("div", { class: "history" }, this.#grid, this.#legend.element, this.#note);

  constructor(query, mote) {
    [this.#query, this.#mote] = [query, mote];
  }

  setRange(range) {
    const changed = !this.#range || getRangeKey(range) !== getRangeKey(this.#range);
    this.#range = range;
    if (changed) this.#showPage(0);
    else if (this.#note.matches(".error")) this.#load();
  }

  addAnswer(result) {
    if (result.query !== this.#query.id || !this.#range || result.time_ms >= this.#range.until) return;
    const history = this.#history;
    if (result.revision) {
      if (!history || result.time_ms >= history.since_ms - history.step_ms) this.#load();
      return;
    }
    this.#cacheProvisional(result);
    const averaged = history?.rounds.some((rounds) => rounds > 1);
    if (!averaged || result.time_ms - history.until_ms >= history.step_ms / RELOADS_PER_STEP) this.#load();
  }

  destroy() {
    this.#range = null;
    this.#charts.forEach((chart) => chart.destroy());
  }

  // `/history` has only stored results, and a round is stored late while a mote is missing.
  #cacheProvisional(result) {
    if (result?.provisional) this.#provisional.set(result.epoch, result);
    if (this.#provisional.size > LATEST_ROUNDS) this.#provisional.delete(Math.min(...this.#provisional.keys()));
  }

  #showPage(offset) {
    this.#offset = offset;
    this.element.setAttribute("aria-busy", true);
    this.#load(true);
  }

  async #fetchHistory() {
    const range = this.#range, path = `/queries/${this.#query.id}`, offset = this.#offset;
    if (!range) return;
    const isCurrent = () => this.#range && getRangeKey(this.#range) === getRangeKey(range) && this.#offset === offset;
    try {
      const latest = range.until ? null : await requestJson("GET", `${path}/latest`);
      this.#cacheProvisional(latest);
      const intervalMs = this.#query.interval_ms ?? Infinity; // Unknown until the query has been planned.
      const since = range.since ?? Math.max(0, (latest?.time_ms ?? 0) - (LATEST_ROUNDS - 1) * intervalMs);
      const lineCount = this.#mote === undefined ? this.#history?.series.length || latest?.rows.length || 1 : 1;
      const points = Math.max(MIN_POINTS, Math.min(MAX_POINTS, Math.floor(MAX_CHART_POINTS / lineCount)));
      const history = await requestJson("GET", `${path}/history`, { since, until: range.until, points, mote: this.#mote, series: SERIES_PER_PAGE, offset });
      if (!isCurrent()) return;
      this.#history = history;
      this.#note.classList.remove("error");
      this.#draw();
    } catch (error) {
      this.#note.classList.add("error");
      updateChildren(this.#note, `The charts could not be loaded: ${error.message}`);
    }
    if (isCurrent()) this.element.removeAttribute("aria-busy");
  }

  #draw() {
    const history = this.#history, range = this.#range;
    const provisional = [...this.#provisional.values()].filter((answer) => !(answer.time_ms >= range.until));
    const { times, notes, flagged, stepMs, keyColumns, series, charts } = buildTimeline(history, provisional, this.#mote);
    const styles = this.#legend.draw(charts.length ? series : []);
    const [since, until] = getAxisBounds(range, times, range.since === undefined ? 0 : history.until_ms, stepMs);
    const titleSuffix = keyColumns.length && (this.#mote === undefined || keyColumns.length > 1) ? `, by ${keyColumns.map((column) => column.name).join(" and ")}` : "";

    for (const { column } of charts) if (!this.#charts.has(column.name)) this.#charts.set(column.name, new Chart());
    reorderChildren(this.#grid, charts.map(({ column }) => this.#charts.get(column.name).element));
    for (const { column, lines: curves } of charts) {
      const lines = curves.flatMap((curve, index) => (styles[index] ? [{ ...curve, ...styles[index], label: titleSuffix ? series[index].label : column.name }] : []));
      if (lines.some((line) => line.min)) for (const line of lines) Object.assign(line, { min: line.min ?? line.mean, max: line.max ?? line.mean });
      this.#charts.get(column.name).draw({ title: formatColumnTitle(column) + titleSuffix, unit: column.unit, times, notes, flagged, stepMs, since, until, lines });
    }
    updateChildren(this.#note, ...this.#buildNotes(charts.length, flagged.includes(true)));
  }

  #buildNotes(chartCount, hasFlags) {
    const { rounds, step_ms: stepMs, series, series_total: total, truncated } = this.#history, offset = this.#offset;
    const buildPageButton = (text, pageOffset) => html("button", { value: pageOffset, onclick: () => this.#showPage(pageOffset) }, text);
    return [
      !chartCount && (series.length ? "These answers have no numbers to chart." : this.#range.since === undefined ? "No readings yet." : "No readings in this range."),
      chartCount && rounds.some((count) => count > 1) && `Each point is the mean of ${formatDuration(stepMs)}. `,
      chartCount && hasFlags && html("span", {}, html("i", { class: "swatch flag" }), this.#mote === undefined ? " Answers lack motes here. " : " It is missing here. "),
      truncated && "Some answers were truncated, so rows are missing. ",
      total > series.length && `Lines ${offset + 1} to ${offset + series.length} of ${total}. `,
      offset > 0 && buildPageButton("Previous", Math.max(0, offset - (series.length || SERIES_PER_PAGE))),
      offset + series.length < total && buildPageButton("Next", offset + series.length),
    ].filter(Boolean);
  }
}
