// Entry point: synchronises the page with the daemon by polling and server-sent events.

import { addOverviewAnswer, closeAnswers, drawAnswers } from "./answers.js";
import { readEventStream, requestJson, throttle } from "./api.js";
import { $, html, updateChildren } from "./dom.js";
import { MAX_EVENTS, drawEvents } from "./events.js";
import { drawLifetime, drawMoteTable } from "./lifetime.js";
import { drawMap } from "./map.js";
import { addMoteAnswer, closeMotePage, drawMotePage } from "./mote_page.js";
import "./query_editor.js";
import { getRoute } from "./router.js";

const REFRESH_MS = 3000, RECONNECT_MS = 1000;

let state = null, plan = null, planIsStale = true, events = [], currentMote, missedAnswers = false;

function drawAlarms(texts) {
  updateChildren($("alarms"), ...texts.map((text) => html("li", {}, text[0].toUpperCase() + text.slice(1))));
  const title = currentMote === undefined ? "Motewise" : `${currentMote} · Motewise`;
  document.title = texts.length ? `⚠ ${title}` : title;
}

function handleError(error) {
  if (error.status === undefined) reportError(error); // A script error, not an HTTP error.
  $("login").hidden = error.status !== 401;
  document.body.classList.add("stale");
  drawAlarms([error.message]);
}

function drawStatus({ status }) {
  const catchingUpCount = status.backlogs.filter((backlog) => backlog.catching_up).length;
  const parts = [status.activity, `${status.motes_alive} of ${status.motes} motes alive`, catchingUpCount && `${catchingUpCount} catching up`, status.emulated && "emulated"];
  updateChildren($("status"), parts.filter(Boolean).join(" · "));
  const linkErrors = status.links.filter((link) => !link.connected).map((link) => `Not connected to ${link.name}: ${link.detail}`);
  drawAlarms([...status.alarms, ...linkErrors]);
  $("login").hidden = true;
  document.body.classList.remove("stale");
}

async function drawPage() {
  const { mote } = getRoute();
  if (mote !== currentMote) scrollTo(0, 0);
  currentMote = mote;
  $("overview").hidden = mote !== undefined;
  $("mote-page").hidden = mote === undefined;
  drawStatus(state);
  if (missedAnswers || mote !== undefined) closeAnswers();
  if (missedAnswers || mote === undefined) closeMotePage();
  missedAnswers = false;
  if (mote !== undefined) return drawMotePage(mote, state);
  drawLifetime(state);
  drawMap(state);
  drawMoteTable(state);
  await drawAnswers(state);
}

// `/plan` computes the baselines, which can take seconds, so it is loaded separately.
const loadPlan = throttle(async () => {
  try {
    planIsStale = false;
    plan = await requestJson("GET", "/plan");
    refreshState(true);
  } catch {
    planIsStale = true;
  }
});

const refreshState = throttle(async () => {
  try {
    const [status, network, queries] = await Promise.all(["/status", "/network", "/queries"].map((path) => requestJson("GET", path)));
    state = { status, network, queries, plan };
    if (planIsStale) loadPlan();
    await drawPage();
  } catch (error) {
    handleError(error);
  }
});

async function onStreamOpen() {
  events = await requestJson("GET", "/events", { limit: MAX_EVENTS });
  drawEvents($("events"), events);
  planIsStale = true;
  missedAnswers = true;
  refreshState(true);
}

function onStreamMessage(kind, data) {
  if (kind === "event") {
    drawEvents($("events"), (events = [...events, data].slice(-MAX_EVENTS)));
    planIsStale ||= data.kind === "plan";
    if (!document.hidden) refreshState();
  } else if (document.hidden) {
    missedAnswers = true; // A hidden tab loads no charts.
  } else if (["result", "provisional", "revision"].includes(kind)) {
    addOverviewAnswer(data);
    addMoteAnswer(data);
  }
}

$("login").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.token = $("token").value;
};
addEventListener("hashchange", () => refreshState(true));
document.addEventListener("visibilitychange", () => document.hidden || refreshState(true));
setInterval(() => document.hidden || refreshState(), REFRESH_MS);
for (;;) {
  await readEventStream(onStreamOpen, onStreamMessage).catch(handleError);
  await new Promise((resolve) => setTimeout(resolve, RECONNECT_MS));
}
