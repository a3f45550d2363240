// The selected query's charts, table and downloads.

import { AnswerTable } from "./answer_table.js";
import { buildUrl, requestJson, sendRequest } from "./api.js";
import { $, html, updateChildren } from "./dom.js";
import { HistoryView } from "./history_view.js";
import { getRoute, navigate } from "./router.js";
import { createRangePicker, getRangeKey, getSelectedRange } from "./time_range.js";

const ACTIVE_STATES = ["waiting", "running", "suspended"];
const REVOKE_DELAY_MS = 60_000; // Time for the browser to save a blob before its URL is revoked.

const updateRangePicker = createRangePicker($("range"));
let query = null, range = null, historyView = null, table = null;

export const isActive = ({ state }) => ACTIVE_STATES.includes(state);

// The charts and the table are rebuilt when this key changes. A waiting query may have no columns yet.
export const getQueryKey = (query) => JSON.stringify([query?.id, query?.fields, query?.interval_ms]);

export async function drawAnswers({ queries, status }) {
  const previous = { query, range }, requestedId = Number(getRoute().query ?? query?.id);
  query = queries.find((entry) => entry.id === requestedId) ?? queries.findLast((entry) => entry.state === "running") ?? queries.at(-1) ?? null;
  range = getSelectedRange(status.time_ms);
  updateChildren($("queries"), ...queries.map((entry) => html("option", { value: entry.id }, `Query ${entry.id}, ${entry.state}`)));
  for (const id of ["queries", "csv", "jsonl"]) $(id).disabled = !query;
  $("stop").disabled = !query || !isActive(query);
  $("results").hidden = !query;
  updateChildren($("query-text"), query?.text ?? "No query yet. Write one below.");
  updateChildren($("query-error"), query?.error ?? "");
  if (!query) return;
  $("queries").value = query.id;
  updateRangePicker(status.time_ms);
  if (getQueryKey(query) !== getQueryKey(previous.query)) closeAnswers();
  if (!historyView) $("charts").replaceChildren((historyView = new HistoryView(query)).element);
  historyView.setRange(range);
  if (table && getRangeKey(range) === getRangeKey(previous.range)) return;
  table?.destroy();
  await (table = new AnswerTable(query, range)).load().catch((error) => {
    closeAnswers();
    throw error;
  });
}

export function closeAnswers() {
  for (const view of [historyView, table]) view?.destroy();
  historyView = table = null;
}

export function addOverviewAnswer(result) {
  for (const view of [historyView, table]) view?.addAnswer(result);
}

// A link streams to disk but cannot send the token, so with a token the file is buffered in memory.
async function downloadResults(format) {
  const path = `/queries/${query.id}/export`, parameters = { format, since: range.since, until: range.until };
  const link = html("a", { href: buildUrl(path, parameters), download: `query-${query.id}.${format}` });
  if (sessionStorage.token) {
    link.href = URL.createObjectURL(await (await sendRequest("GET", path, parameters)).blob());
    setTimeout(() => URL.revokeObjectURL(link.href), REVOKE_DELAY_MS);
  }
  link.click();
}

const showError = (error) => updateChildren($("query-error"), error.message);

$("queries").onchange = () => navigate({ query: $("queries").value });
$("csv").onclick = () => downloadResults("csv").catch(showError);
$("jsonl").onclick = () => downloadResults("jsonl").catch(showError);
$("stop").onclick = () => {
  if (confirm(`Stop query ${query.id}? Its results are kept.`)) requestJson("DELETE", `/queries/${query.id}`).catch(showError);
};
