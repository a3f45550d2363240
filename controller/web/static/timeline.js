// Converts a query's history to chart data: adds provisional answers, and marks gaps.

import { formatCell, formatCount, formatDuration } from "./format.js";

const GAP_STEPS = 1.5; // Points more than this many steps apart have a gap between them.
const MAX_MISSING_IDS = 6;

// With one key column the caption names it. With several, each numeric value is prefixed with its column's name.
function formatSeriesLabel(key, keyColumns) {
  return key.map((value, index) => (key.length > 1 && (typeof value !== "string" || /^\d+$/.test(value))
    ? `${keyColumns[index].name} ${formatCell(value)}`
    : formatCell(value))).join(" · ");
}

function formatPointNote({ rounds, partial, missing, provisional }, stepMs) {
  const overflowText = missing.length > MAX_MISSING_IDS ? ` and ${missing.length - MAX_MISSING_IDS} more` : "";
  return [
    rounds > 1 && `Mean of ${formatCount(rounds, "round")} in ${formatDuration(stepMs)}.`,
    provisional && "Provisional.",
    partial > 0 && (rounds > 1 ? `${partial} partial.` : "Partial."),
    missing.length > 0 && `Missing: ${missing.slice(0, MAX_MISSING_IDS).join(", ")}${overflowText}.`,
  ].filter(Boolean).join(" ") || null;
}

// If any mote has a name, answers give all ids as text, while histories give numeric ids as numbers.
const isSameMote = (id, mote) => id !== null && String(id) === String(mote);
const getSeriesId = (key, keyColumns) => JSON.stringify(key.map((value, index) => (keyColumns[index].mote && value !== null ? String(value) : value)));

// Maps each series id, which is the key as JSON, to its rows in `answer`.
function groupRowsBySeries(answer, columns, mote) {
  const rows = new Map(), keyColumns = columns.filter((column) => column.key);
  for (const row of answer.rows) {
    if (mote !== undefined && !columns.some((column, index) => column.key && column.mote && isSameMote(row[index], mote))) continue;
    const id = getSeriesId(row.filter((value, index) => columns[index].key), keyColumns);
    if (!rows.has(id)) rows.set(id, []);
    rows.get(id).push(row);
  }
  return rows;
}

const STATISTICS = {
  mean: (values) => values.reduce((sum, value) => sum + value) / values.length,
  min: (values) => Math.min(...values),
  max: (values) => Math.max(...values),
};

function computeStatistic(statistic, rows = [], index) {
  const values = rows.map((row) => row[index]).filter((value) => typeof value === "number");
  return values.length ? STATISTICS[statistic](values) : null;
}

// With `mote`, other missing motes are ignored.
export function buildTimeline(history, provisional, mote) {
  const { columns, step_ms: stepMs } = history, keyColumns = columns.filter((column) => column.key);
  const points = history.time_ms.map((time, index) => ({
    time, index, rounds: history.rounds[index], partial: history.partial_rounds[index], missing: history.missing[index],
  }));
  const curves = new Map(history.series.map(({ key, values }) => [getSeriesId(key, keyColumns), values]));
  const paged = history.series.length < history.series_total;
  // Provisional answers are added only if each point is one round; they would barely change a mean.
  if (history.rounds.every((rounds) => rounds === 1)) {
    const stored = new Set(history.time_ms);
    for (const answer of provisional.filter((candidate) => !stored.has(candidate.time_ms) && candidate.time_ms >= history.since_ms)) {
      const rows = groupRowsBySeries(answer, columns, mote);
      if (!paged) for (const id of rows.keys()) curves.set(id, curves.get(id));
      points.push({ time: answer.time_ms, rounds: 1, partial: +answer.partial, missing: answer.missing, provisional: true, rows });
    }
  }
  if (mote !== undefined) for (const point of points) Object.assign(point, { partial: 0, missing: point.missing.filter((id) => id === mote) });
  const steps = points.sort((a, b) => a.time - b.time).flatMap((point, index) => {
    const previousMs = points[index - 1]?.time ?? point.time;
    return point.time - previousMs > GAP_STEPS * stepMs ? [{ time: previousMs + stepMs, gap: true }, point] : [point];
  });

  function buildCurve(id, column) {
    const stored = curves.get(id)?.[column.name], columnIndex = columns.indexOf(column);
    const [mean, min, max] = Object.keys(STATISTICS).map((statistic) =>
      steps.map((step) => (step.rows ? computeStatistic(statistic, step.rows.get(id), columnIndex) : stored?.[statistic][step.index] ?? null)));
    return min.some((minimum, index) => minimum !== max[index]) ? { mean, min, max } : { mean };
  }

  const series = [...curves.keys()].map((id) => ({ id, label: formatSeriesLabel(JSON.parse(id), keyColumns) }));
  return {
    stepMs, keyColumns, series,
    times: steps.map((step) => step.time),
    notes: steps.map((step) => (step.gap ? "No answer." : formatPointNote(step, stepMs))),
    flagged: steps.map((step) => !step.gap && (step.partial > 0 || step.missing.length > 0)),
    // A column with only text or NULL has no chart.
    charts: columns.filter((column) => !column.key)
      .map((column) => ({ column, lines: series.map(({ id }) => buildCurve(id, column)) }))
      .filter(({ lines }) => lines.some(({ mean }) => mean.some((value) => value !== null))),
  };
}
