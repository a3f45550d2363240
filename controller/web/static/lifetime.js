// Battery lifetime: the plan's, compared with its bound and the baselines, and each mote's.

import { $, buildCells, buildMeter, buildTableHead, html, updateChildren } from "./dom.js";
import { formatDays, formatMoteState, formatPercent, formatTime } from "./format.js";
import { buildMoteLink } from "./router.js";

const STRATEGY_NAMES = { paper: "Paper", tag: "TAG", shortest: "Shortest paths" };

export function drawLifetime({ status, plan }) {
  updateChildren($("days"), status.days_left === null ? "–" : formatDays(status.days_left));
  const baselines = Object.entries(plan?.baseline_days ?? {}).map(([name, days]) => [STRATEGY_NAMES[name] ?? name, days]);
  const rows = plan?.lifetime_days ? [["Proven bound", plan.bound_days], ["This plan", plan.lifetime_days, "highlighted"], ...baselines] : [];
  const maxDays = Math.max(...rows.map(([, days]) => days ?? 0));
  updateChildren($("strategies"), ...rows.flatMap(([name, days, className]) => [
    html("span", {}, name), buildMeter((days ?? maxDays) / maxDays, className), html("span", {}, formatDays(days)),
  ]));
  updateChildren($("batteries"), ...(plan?.change_first ?? []).map(({ node, days_per_joule: gain }) =>
    html("li", { title: gain ? `One more joule here adds ${formatDays(gain)}` : "It is among the first to end" },
      buildMoteLink(node, /^\d+$/.test(node) ? `Mote ${node}` : node))));
  $("batteries-title").hidden = !plan?.change_first.length;
}

// Unreachable motes are listed first.
export function drawMoteTable({ network }) {
  const compareIds = new Intl.Collator([], { numeric: true }).compare;
  const motes = [...network.motes].sort((a, b) => a.reachable - b.reachable || compareIds(a.id, b.id));
  if (!$("mote-list").tHead) $("mote-list").append(buildTableHead(["mote", "state", "battery", "life left", "firmware", "last heard"]), html("tbody"));
  updateChildren($("mote-list").tBodies[0], ...motes.map((mote) => html("tr", { class: mote.reachable ? "" : "error" }, ...buildCells([
    buildMoteLink(mote.id),
    formatMoteState(mote),
    mote.gateway ? "gateway" : mote.level === null ? "mains" : formatPercent(mote.level) + (mote.battery_in_doubt ? ", in doubt" : ""),
    mote.days_left === null ? "–" : formatDays(mote.days_left),
    mote.firmware ?? "–",
    mote.heard_ms === null ? "–" : formatTime(mote.heard_ms),
  ]))));
}
