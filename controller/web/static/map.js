// The network map: links, the plan's paths, and motes that can be selected by pointer or arrow keys.

import { requestJson } from "./api.js";
import { $, svg, updateChildren } from "./dom.js";
import { formatDays, formatMoteName, formatMoteState, formatPercent } from "./format.js";
import { LINE_HEIGHT, layOutLabels } from "./map_labels.js";
import { WIDTH, computeLayout } from "./map_layout.js";
import { buildMoteLink } from "./router.js";

const MAX_LINKS = 2500;
const FONT_PX = 11, RADIUS_PX = 9; // Screen pixels, independent of the map's scale.
const MIN_LABEL_SPACING_PX = 30; // Mean spacing of motes below which labels would obscure the map.
const ARROW_DIRECTIONS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

let lastState = null, positions = new Map(), height = WIDTH, layoutKey = "", selectedId = null, zoom = 1;
const nodes = new Map();
const layers = { links: svg("g"), paths: svg("g"), motes: svg("g"), labels: svg("g", { "aria-hidden": true }) };
$("map").append(...Object.values(layers));

function buildLine(a, b, attributes) {
  const [from, to] = [positions.get(a), positions.get(b)];
  return from && to ? svg("line", { x1: from.x, y1: from.y, x2: to.x, y2: to.y, ...attributes }) : "";
}

function getLifetimeColour(mote, maxDays) {
  if (!mote.reachable) return "var(--border)";
  if (mote.gateway) return "var(--text)";
  const fraction = mote.days_left === null ? 1 : Math.min(1, mote.days_left / maxDays);
  return `hsl(${fraction < 0.5 ? 5 + 80 * fraction : 230 * fraction - 70} 65% ${48 - 10 * fraction ** 2}%)`;
}

function describeMote(mote, operators) {
  const facts = [formatMoteState(mote)];
  if (mote.level !== null) facts.push(`battery ${formatPercent(mote.level)}`);
  if (mote.days_left !== null) facts.push(`${formatDays(mote.days_left)} left`);
  if (operators.length) facts.push(`runs ${operators.map((operator) => operator.operator).join(", ")}`);
  return facts.join(", ");
}

function drawMote(mote, operators, maxDays, radius) {
  if (!nodes.has(mote.id)) {
    nodes.set(mote.id, layers.motes.appendChild(svg("g", { role: "button" })));
    nodes.get(mote.id).addEventListener("click", () => selectMote(mote.id));
    nodes.get(mote.id).addEventListener("keydown", (event) => onKeyDown(mote.id, event));
  }
  const node = nodes.get(mote.id), { x, y } = positions.get(mote.id), fill = getLifetimeColour(mote, maxDays);
  const facts = describeMote(mote, operators), label = `${formatMoteName(mote)}: ${facts}`;
  const attributes = { transform: `translate(${x} ${y})`, "aria-label": label, class: mote.id === selectedId ? "node selected" : "node" };
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.tabIndex = mote.id === (selectedId ?? lastState.network.motes[0].id) ? 0 : -1;
  if (mote.id === selectedId) updateChildren($("mote"), buildMoteLink(mote.id, formatMoteName(mote)), `: ${facts}`);
  const styleKey = [fill, mote.alive, operators.length, radius].join();
  if (node.dataset.styleKey === styleKey) return; // Replacing the shapes between press and release would lose a click.
  node.dataset.styleKey = styleKey;
  const arm = radius * 0.6;
  node.replaceChildren(
    mote.gateway
      ? svg("rect", { class: "body", x: -radius, y: -radius, width: 2 * radius, height: 2 * radius, rx: 4, fill })
      : svg("circle", { class: "body", r: radius, fill }),
    mote.alive ? "" : svg("path", { class: "cross", d: `M${-arm} ${-arm}L${arm} ${arm}M${arm} ${-arm}L${-arm} ${arm}` }),
    operators.length ? svg("path", { class: "operator", d: `M${radius} ${-1.7 * radius}l${arm} ${arm}l${-arm} ${arm}l${-arm} ${-arm}z` }) : "",
    svg("title", {}, formatMoteName(mote)),
  );
}

// The labels of gateways, then of unreachable motes, have priority.
function drawLabels(motes, radius, fontSize) {
  const ids = [...motes].sort((a, b) => b.gateway - a.gateway || a.reachable - b.reachable).map((mote) => mote.id);
  updateChildren(layers.labels, ...[...layOutLabels(ids, positions, radius, fontSize, [WIDTH, height])].map(([id, { lines, x, y }]) => {
    const position = positions.get(id), top = position.y + y - (LINE_HEIGHT * fontSize * (lines.length - 1)) / 2;
    const spans = lines.map((text, index) => svg("tspan", { x: position.x + x, y: top + LINE_HEIGHT * fontSize * index }, text));
    return svg("text", { "font-size": fontSize }, ...spans);
  }));
}

function updateLayout({ motes, links }) {
  const key = JSON.stringify([motes.map((mote) => [mote.id, mote.x, mote.y]), links.length]);
  if (key === layoutKey) return;
  layoutKey = key;
  ({ positions, height } = computeLayout({ motes, links }));
  $("map").setAttribute("viewBox", `0 0 ${WIDTH} ${height}`);
  $("viewport").style.aspectRatio = WIDTH / height;
  for (const [id, node] of nodes) if (!positions.has(id) && nodes.delete(id)) node.remove();
  if (!positions.has(selectedId)) {
    selectedId = null;
    updateChildren($("mote"), "Choose a mote to see its state.");
  }
}

export function drawMap(state) {
  lastState = state;
  const { network, plan, status } = state, motes = network.motes;
  updateLayout(network);
  const links = $("show-links").checked ? network.links.toSorted((a, b) => b.quality - a.quality).slice(0, MAX_LINKS) : [];
  layers.links.replaceChildren(...links.map(({ a, b, quality }) => buildLine(a, b, {
    stroke: `color-mix(in srgb, hsl(215 12% 62%) ${Math.round(100 * quality)}%, hsl(25 80% 55%))`,
    opacity: links.length > 600 ? 0.12 : 0.3,
  })));
  const paths = plan?.paths ?? [], maxPackets = Math.max(1, ...paths.map((path) => path.packets));
  layers.paths.replaceChildren(...paths.map(({ sender, receiver, packets }) =>
    buildLine(sender, receiver, { class: "path", "stroke-width": ((motes.length > 150 ? 2.5 : 5) * packets) / maxPackets + 0.2 })));
  // The colour scale ends at the upper quartile of full-battery lifetimes, so colours change as batteries drain.
  const maxDays = Math.max(1e-9, ...motes.map((mote) => (mote.days_left ?? 0) / (mote.level || 1))
    .toSorted((a, b) => a - b).slice(0, Math.ceil(0.75 * motes.length)));
  $("life-range").textContent = maxDays > 1e-9 ? `0 to ${formatDays(maxDays)}` : "";
  const box = $("map").getBoundingClientRect(), unitsPerPixel = Math.max(WIDTH / box.width, height / box.height);
  const spacing = Math.sqrt((WIDTH * height) / motes.length), radius = Math.min(RADIUS_PX * unitsPerPixel, spacing / 7);
  drawLabels(spacing >= MIN_LABEL_SPACING_PX * unitsPerPixel ? motes : [], radius, FONT_PX * unitsPerPixel);
  for (const mote of motes) {
    drawMote(mote, plan?.hosts.filter((operator) => operator.node === mote.id) ?? [], maxDays, radius);
  }
  const mote = motes.find((candidate) => candidate.id === selectedId);
  $("power").hidden = !(mote && status.emulated);
  $("power").textContent = mote?.alive ? "Kill it" : "Revive it";
}

function selectMote(id) {
  selectedId = id;
  drawMap(lastState);
  nodes.get(id)?.focus();
}

function onKeyDown(id, event) {
  const direction = ARROW_DIRECTIONS[event.key], origin = positions.get(id);
  if (!direction && event.key !== "Enter" && event.key !== " ") return;
  event.preventDefault();
  let nearestId = id, minCost = Infinity;
  for (const [other, { x, y }] of direction ? positions : []) {
    const along = (x - origin.x) * direction[0] + (y - origin.y) * direction[1];
    const cost = along + 2 * Math.abs((x - origin.x) * direction[1] + (y - origin.y) * direction[0]);
    if (along > 0 && cost < minCost) [nearestId, minCost] = [other, cost];
  }
  selectMote(nearestId);
}

function scaleZoom(factor) {
  zoom = Math.min(8, Math.max(1, zoom * factor));
  $("map").style.width = $("map").style.height = `${100 * zoom}%`;
  if (lastState) drawMap(lastState);
  nodes.get(selectedId)?.scrollIntoView({ block: "nearest", inline: "nearest" });
}

$("zoom-in").onclick = () => scaleZoom(2);
$("zoom-out").onclick = () => scaleZoom(0.5);
$("show-links").onchange = () => lastState && drawMap(lastState);
$("power").onclick = () => {
  const on = !lastState.network.motes.find((mote) => mote.id === selectedId).alive;
  requestJson("POST", "/power", { mote: selectedId, on }).catch((error) => ($("mote").textContent = error.message));
};
