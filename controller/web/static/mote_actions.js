// Handlers of the mote administration buttons and forms in index.html.

import { requestJson } from "./api.js";
import { $, updateChildren } from "./dom.js";
import { navigate, redirect } from "./router.js";

// No leading zeros, so a value such as 007 stays text.
const JSON_NUMBER = /^-?(0|[1-9]\d{0,14})(\.\d+)?$/;

let currentMote = null;

const getMotePath = () => `/motes/${encodeURIComponent(currentMote.id)}`;

// Sends the request and shows the outcome in `note`. `onSuccess` maps the response to that text.
async function submitAction(method, path, data, onSuccess, note = $("action-note")) {
  try {
    [note.className, note.textContent] = ["muted", onSuccess(await requestJson(method, path, data))];
  } catch (error) {
    [note.className, note.textContent] = ["error", error.message];
  }
}

// Called on every refresh, so the form's fields are reset only when `mote` changes.
export function drawMoteActions(mote, { status }) {
  if (mote.address !== currentMote?.address) updateChildren($("action-note"));
  if (mote.id !== currentMote?.id) [$("edit-name").value, $("edit-x").value, $("edit-y").value] = [mote.id, mote.x ?? "", mote.y ?? ""];
  currentMote = mote;
  $("mote-battery").hidden = mote.level === null;
  $("mote-power").hidden = !status.emulated;
  updateChildren($("mote-power"), mote.alive ? "Kill it" : "Revive it");
}

$("mote-edit").onsubmit = (event) => {
  event.preventDefault();
  const name = $("edit-name").value, [x, y] = ["edit-x", "edit-y"].map((id) => ($(id).value === "" ? null : Number($(id).value)));
  const moved = x !== currentMote.x || y !== currentMote.y;
  const edit = { ...(moved && { position: [x, y] }), ...((!moved || name !== String(currentMote.id)) && { name }) };
  submitAction("PATCH", getMotePath(), edit, (mote) => (redirect({ mote: mote.id }), "Saved."));
};

$("mote-attribute").onsubmit = (event) => {
  event.preventDefault();
  const text = $("attribute-value").value;
  const value = JSON_NUMBER.test(text) ? Number(text) : text ? text.replace(/^"(.*)"$/, "$1") : null;
  submitAction("PATCH", getMotePath(), { attributes: { [$("attribute-key").value]: value } }, () => (text ? "It is set." : "It is removed."));
};

$("mote-battery").onclick = () => {
  if (confirm(`Count the battery of ${currentMote.id} as full?`)) submitAction("POST", `${getMotePath()}/battery`, {}, () => "Its battery counts as full.");
};

$("mote-forget").onclick = () => {
  if (confirm(`Forget ${currentMote.id}? Its results are kept.`)) submitAction("DELETE", getMotePath(), {}, () => (navigate({ mote: null }), ""));
};

$("mote-power").onclick = () => {
  const on = !currentMote.alive;
  submitAction("POST", "/power", { mote: currentMote.id, on }, () => `Its power is ${on ? "on" : "off"}.`);
};

$("joining").onclick = () => {
  const formatClockTime = (ms) => new Date(ms).toLocaleTimeString();
  submitAction("POST", "/joining", {}, (joinWindow) => `Open from ${formatClockTime(joinWindow.from_ms)} to ${formatClockTime(joinWindow.until_ms)}.`, $("joining-note"));
};
