// The query editor: inline errors, plan preview and installation.

import { requestJson } from "./api.js";
import { $, html } from "./dom.js";
import { formatDays } from "./format.js";
import { navigate } from "./router.js";

function showQueryError(error, sql) {
  $("sql").setAttribute("aria-invalid", "true");
  if (typeof error.start !== "number") return $("mistake").replaceChildren(html("p", { class: "error" }, error.message));
  const codePoints = [...sql]; // `error.start` and `error.end` count code points.
  const [before, invalid, after] = [[0, error.start], [error.start, error.end], [error.end]].map((bounds) => codePoints.slice(...bounds).join(""));
  const buildSuggestionButton = (suggestion) => Object.assign(html("button", {}, `Use ${suggestion}`), {
    onclick() {
      $("sql").value = before + suggestion + after;
      previewQuery();
    },
  });
  $("mistake").replaceChildren(
    html("pre", {}, before.split("\n").at(-1), html("mark", {}, invalid || " "), after.split("\n")[0]),
    html("p", { class: "error" }, `Line ${error.line}: ${error.reason}. `, ...error.suggestions.map(buildSuggestionButton)),
  );
  $("sql").focus();
  $("sql").setSelectionRange(before.length, before.length + invalid.length);
}

let isSubmitting = false;

async function submitQuery(path, progressText, onSuccess) {
  if (isSubmitting) return;
  const sql = $("sql").value;
  isSubmitting = true;
  $("mistake").replaceChildren();
  $("sql").removeAttribute("aria-invalid");
  $("explanation").hidden = true;
  $("verdict").textContent = progressText;
  try {
    $("verdict").textContent = onSuccess(await requestJson("POST", path, { sql }));
  } catch (error) {
    $("verdict").textContent = "";
    isSubmitting = false;
    if (error.explain) return previewQuery();
    showQueryError(error, sql);
  }
  isSubmitting = false;
}

const previewQuery = () => submitQuery("/preview", "Planning…", (plan) => {
  $("explanation").textContent = [...plan.notices, plan.explanation].join("\n");
  $("explanation").hidden = false;
  return `With it, the network would live ${formatDays(plan.lifetime_days)}; no plan exceeds ${formatDays(plan.bound_days)}.`;
});

$("preview").onclick = previewQuery;
$("sql").onkeydown = (event) => void (event.key === "Enter" && (event.ctrlKey || event.metaKey) && previewQuery());
$("install").onclick = () => submitQuery("/queries", "Installing…", (query) => {
  if (!query) return "The definitions are changed.";
  navigate({ query: query.id });
  return `Query ${query.id} is on its way to the motes.`;
});
