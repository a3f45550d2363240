// The table of a range's newest answers, with their missing motes.

import { requestJson } from "./api.js";
import { $, buildCells, buildTableHead, html, joinNodes, updateChildren } from "./dom.js";
import { formatCell, formatColumnTitle, formatTime } from "./format.js";
import { LATEST_ROUNDS } from "./history_view.js";
import { buildMoteLink } from "./router.js";

const MAX_ROWS = 300; // The newest answer is never truncated.
const MAX_MISSING_IDS = 12; // Per row. The line above the table lists all missing motes of the newest answer.

const isIncomplete = (result) => result.partial || result.truncated || result.missing.length > 0;
const getRank = (result) => (result.provisional ? -1 : result.revision);

function describeCompleteness(result, maxIds) {
  const { sources, expected, missing } = result;
  const states = ["provisional", "partial", "truncated"].filter((state) => result[state]);
  return [
    [...(result.revision ? ["revised"] : []), ...states, `${sources} of ${expected}`].join(", "),
    ...(missing.length ? [result.partial ? "; missing " : " expected; left out: ", ...joinNodes(missing.slice(0, maxIds).map((id) => buildMoteLink(id)))] : []),
    missing.length > maxIds ? ` and ${missing.length - maxIds} more` : "",
  ];
}

export class AnswerTable {
  #query;
  #range;
  #results = new Map();
  #loaded = false;
  #drawScheduled = false;

  constructor(query, range) {
    [this.#query, this.#range] = [query, range];
    this.#draw();
  }

  async load() {
    const path = `/queries/${this.#query.id}`, { until } = this.#range;
    const [newest] = await requestJson("GET", `${path}/results`, { until, limit: 1 });
    const limit = Math.min(LATEST_ROUNDS, Math.ceil(MAX_ROWS / (newest?.rows.length || 1)));
    const [stored, latest] = await Promise.all([requestJson("GET", `${path}/results`, { until, limit }), requestJson("GET", `${path}/latest`)]);
    this.#loaded = true;
    for (const result of latest ? [...stored, latest] : stored) this.addAnswer(result);
    this.#scheduleDraw();
  }

  // Answers can arrive in any order, so each round keeps the one with the highest rank.
  addAnswer(result) {
    const { since, until } = this.#range ?? {};
    if (result.query !== this.#query.id || result.time_ms < since || result.time_ms >= until) return;
    const previous = this.#results.get(result.epoch);
    if (!previous || getRank(result) >= getRank(previous)) this.#results.set(result.epoch, result);
    if (this.#results.size > LATEST_ROUNDS) this.#results.delete(Math.min(...this.#results.keys()));
    this.#scheduleDraw();
  }

  destroy() {
    this.#range = null;
  }

  #scheduleDraw() {
    if (!this.#drawScheduled) requestAnimationFrame(() => this.#range && this.#draw());
    this.#drawScheduled = true;
  }

  #draw() {
    this.#drawScheduled = false;
    const results = [...this.#results.values()].sort((a, b) => b.epoch - a.epoch), [newest] = results;
    let rowCount = 0;
    const visible = results.filter((result) => (rowCount += result.rows.length || 1) <= MAX_ROWS || result === newest);
    updateChildren($("rows"), buildTableHead(["epoch", "time", ...this.#query.fields.map(formatColumnTitle), "sources"]),
      ...visible.map((result) => this.#buildRound(result)));
    $("rows").parentNode.hidden = this.#loaded && !newest;
    $("newest").className = newest && isIncomplete(newest) ? "incomplete" : "muted";
    updateChildren($("newest"), ...(newest ? [`Answer of ${formatTime(newest.time_ms)}: `, ...describeCompleteness(newest, Infinity)] : []));
  }

  #buildRound(result) {
    const { fields } = this.#query, rowspan = result.rows.length || 1;
    const buildRowCells = (row) => buildCells(row.map((value, index) => (fields[index].mote && value !== null ? buildMoteLink(value) : formatCell(value))));
    const [firstRow = [html("td", { colspan: fields.length }, "no rows")], ...otherRows] = result.rows.map(buildRowCells);
    const buildSpanningCell = (className, ...content) => html("td", { rowspan, class: className }, ...content);
    return html(
      "tbody", { class: isIncomplete(result) ? "partial" : "" },
      html("tr", {}, buildSpanningCell("epoch", result.epoch), buildSpanningCell("time", formatTime(result.time_ms)),
        ...firstRow, buildSpanningCell("sources", ...describeCompleteness(result, MAX_MISSING_IDS))),
      ...otherRows.map((row) => html("tr", {}, ...row)),
    );
  }
}
