// A uPlot time-series chart, with a tooltip that follows the mouse, a touch or the arrow keys.

import { html } from "./dom.js";
import { DAY_MS, MINUTE_MS, formatDay, formatFullTime, formatMinute, formatMonth, formatNumber, formatSecond, formatYear } from "./format.js";
import { zoomToRange } from "./time_range.js";

const HEIGHT_PX = 220, FONT = "11px system-ui, sans-serif", CHARACTER_PX = 7;
const MAX_BANDS = 4; // More min-max bands would obscure the lines.
const MAX_TOOLTIP_VALUES = 8; // The tooltip lists the values nearest to the cursor.
const FOCUS_PX = 24, MIN_DRAG_PX = 8, TOOLTIP_GAP_PX = 14, FLAG_PX = 4;
const HIDDEN_CURSOR = { left: -10, top: -10 };

const makeColourGetter = (name) => () => getComputedStyle(document.documentElement).getPropertyValue(name);

// Labels each tick with its time, and adds the next larger unit on a second line where that unit changes.
function formatTimeTicks(plot, ticks, axis, space, stepMs) {
  const [formatMinor, formatMajor] = stepMs >= 28 * DAY_MS ? [formatMonth, formatYear]
    : stepMs >= DAY_MS ? [formatDay, formatYear]
    : [stepMs >= MINUTE_MS ? formatMinute : formatSecond, formatDay];
  const repeatsMajor = (ms, index) => index && formatMajor(ms) === formatMajor(ticks[index - 1]);
  return ticks.map((ms, index) => (repeatsMajor(ms, index) ? formatMinor(ms) : `${formatMinor(ms)}\n${formatMajor(ms)}`));
}

// A value between two gaps has no line segment, so it is drawn as a point.
function findIsolatedPoints(plot, seriesIndex) {
  const values = plot.data[seriesIndex], indexes = [];
  values.forEach((value, index) => value !== null && (values[index - 1] ?? values[index + 1] ?? null) === null && indexes.push(index));
  return indexes.length ? indexes : null;
}

export class Chart {
  #plot = null;
  #structureKey = "";
  #content = null;
  #caption = html("figcaption");
  #canvas = html("div", { class: "plot", tabindex: 0, role: "img", onkeydown: (event) => this.#onKeyDown(event), onblur: () => this.#plot?.setCursor(HIDDEN_CURSOR) });
  #tooltip = html("div", { class: "tooltip", hidden: "" });
  #resizeObserver = new ResizeObserver(() => requestAnimationFrame(() => this.#resizePlot()));
  element = html("figure", {}, this.#caption, this.#canvas);

  // Each of `lines` has `label`, `colour`, `dash`, `mean` and optionally `min` and `max`: arrays parallel to `times`.
  // `notes` holds a text or null for each time, and `flagged` is true at the times of incomplete answers.
  draw(content) {
    const { title, times, lines } = (this.#content = content);
    const banded = lines.length <= MAX_BANDS && lines.every((line) => line.min) ? lines : [];
    const data = [times, ...lines.map((line) => line.mean), ...banded.flatMap((line) => [line.max, line.min])];
    const structureKey = JSON.stringify([lines.map((line) => [line.label, line.colour]), banded.length]);
    this.#caption.textContent = title;
    this.#canvas.setAttribute("aria-label", `Chart of ${title}. The arrow keys move through its values.`);
    if (structureKey === this.#structureKey) return this.#plot.setData(data);
    this.destroy();
    this.#structureKey = structureKey;
    this.#plot = new uPlot(this.#buildOptions(lines, banded), data, this.#canvas);
    this.#plot.over.append(this.#tooltip);
    this.#plot.over.onpointerdown = this.#plot.over.onpointermove = (event) => this.#onTouch(event);
    this.#tooltip.hidden = true;
    this.#resizeObserver.observe(this.#canvas);
  }

  // Dims all lines except the one with `label`. Null restores all lines.
  highlightLine(label) {
    const index = this.#content?.lines.findIndex((line) => line.label === label) ?? -1;
    this.#plot?.setSeries(index < 0 ? null : index + 1, { focus: true });
  }

  destroy() {
    this.#resizeObserver.disconnect();
    this.#plot?.destroy();
    [this.#plot, this.#structureKey] = [null, ""];
  }

  #buildOptions(lines, banded) {
    const axis = { font: FONT, stroke: makeColourGetter("--muted"), grid: { stroke: makeColourGetter("--border"), width: 1 }, ticks: { show: false }, gap: 4 };
    const bandEdge = { width: 0, stroke: "transparent", points: { show: false } };
    return {
      width: this.#canvas.clientWidth,
      height: HEIGHT_PX,
      ms: 1,
      padding: [8, 22, 0, 0],
      legend: { show: false },
      focus: { alpha: lines.length > MAX_BANDS ? 0.25 : 1 },
      cursor: { y: false, points: { show: false }, focus: { prox: FOCUS_PX }, drag: { setScale: false, dist: MIN_DRAG_PX } },
      scales: {
        x: { range: () => [this.#content.since, this.#content.until] },
        y: { range: (plot, low, high) => this.#content.limits ?? (low === null ? [0, 1] : uPlot.rangeNum(low, high, 0.1, true)) },
      },
      axes: [
        { ...axis, values: formatTimeTicks, space: 70, size: 38 },
        {
          ...axis,
          values: (plot, ticks) => ticks.map((tick) => formatNumber(tick, 10)),
          size: (plot, labels) => 10 + CHARACTER_PX * Math.max(3, ...(labels ?? []).map((label) => label.length)),
        },
      ],
      series: [
        {},
        ...lines.map(({ colour, dash }) => ({ stroke: colour, dash, width: 1.5, points: { show: false, filter: findIsolatedPoints, size: 5, fill: colour } })),
        ...banded.flatMap(() => [bandEdge, bandEdge]),
      ],
      bands: banded.map(({ colour }, index) => ({ series: [1, 2].map((side) => lines.length + 2 * index + side), fill: `${colour}30` })),
      hooks: { draw: [(plot) => this.#drawFlags(plot)], setCursor: [(plot) => this.#updateTooltip(plot)], setSelect: [(plot) => this.#zoomToSelection(plot)] },
    };
  }

  #resizePlot() {
    const width = this.#canvas.clientWidth;
    if (width && this.#plot && width !== this.#plot.width) this.#plot.setSize({ width, height: HEIGHT_PX });
  }

  #drawFlags({ ctx, bbox, valToPos }) {
    const { times, flagged = [], stepMs } = this.#content, size = FLAG_PX * devicePixelRatio;
    const toPixelX = (ms) => Math.min(Math.max(valToPos(ms, "x", true), bbox.left), bbox.left + bbox.width);
    ctx.save();
    ctx.fillStyle = makeColourGetter("--flag")();
    times.forEach((ms, index) => {
      const [left, right] = [toPixelX(ms - stepMs / 2), toPixelX(ms + stepMs / 2)];
      if (flagged[index]) ctx.fillRect(left, bbox.top + bbox.height - size, Math.max(right - left, size / 2), size);
    });
    ctx.restore();
  }

  #updateTooltip(plot) {
    const { idx: index, left, top } = plot.cursor, { times, lines, notes, unit } = this.#content;
    const cursorValue = plot.posToVal(top, "y"), getDistance = (line) => Math.abs(line.mean[index] - cursorValue);
    const inRange = left >= 0 && plot.valToPos(times[0], "x") - FOCUS_PX <= left && left <= plot.valToPos(times.at(-1), "x") + FOCUS_PX;
    const linesWithValue = lines.filter((line) => (line.mean[index] ?? null) !== null);
    this.#tooltip.hidden = !inRange || !(linesWithValue.length || notes?.[index]);
    if (this.#tooltip.hidden) return;
    const nearest = linesWithValue.sort((a, b) => getDistance(a) - getDistance(b)).slice(0, MAX_TOOLTIP_VALUES);
    const buildRow = (line) => html(
      "p", { class: line === nearest[0] ? "value nearest" : "value" },
      html("i", { class: "swatch", style: { background: line.colour } }),
      html("span", {}, line.label),
      html("b", {}, formatNumber(line.mean[index]), unit ? ` ${unit}` : ""),
      line.min && line.min[index] < line.max[index] ? html("small", {}, `${formatNumber(line.min[index], 4)} to ${formatNumber(line.max[index], 4)}`) : "",
    );
    this.#tooltip.replaceChildren(
      html("time", {}, formatFullTime(times[index])),
      ...[...nearest].sort((a, b) => b.mean[index] - a.mean[index]).map(buildRow),
      linesWithValue.length > MAX_TOOLTIP_VALUES ? html("p", { class: "muted" }, `and ${linesWithValue.length - MAX_TOOLTIP_VALUES} more`) : "",
      notes?.[index] ? html("p", { class: "muted" }, notes[index]) : "",
    );
    this.#positionTooltip(plot, left);
  }

  // Beside the cursor if it is narrow. Otherwise above the plot, where no finger covers it, or below if that is off screen.
  #positionTooltip({ over }, left) {
    const { offsetWidth: width, offsetHeight: height, style } = this.#tooltip, plotWidth = over.clientWidth;
    const fitsInside = width < plotWidth / 2 - TOOLTIP_GAP_PX;
    const preferredLeft = !fitsInside ? left - width / 2 : left < plotWidth / 2 ? left + TOOLTIP_GAP_PX : left - TOOLTIP_GAP_PX - width;
    style.left = `${Math.max(-over.offsetLeft, Math.min(preferredLeft, plotWidth - width))}px`;
    style.top = `${fitsInside ? 0 : over.getBoundingClientRect().top > height ? -height : over.clientHeight}px`;
  }

  #zoomToSelection(plot) {
    const { left, width } = plot.select;
    plot.setSelect({ width: 0, height: 0 }, false);
    if (width >= MIN_DRAG_PX) zoomToRange(plot.posToVal(left, "x"), plot.posToVal(left + width, "x"));
  }

  // uPlot tracks only the mouse. Focusing the chart keeps the tooltip visible until another element is touched.
  #onTouch(event) {
    if (event.pointerType === "mouse") return;
    const box = this.#plot.over.getBoundingClientRect();
    this.#canvas.focus({ preventScroll: true });
    this.#plot.setCursor({ left: Math.min(Math.max(event.clientX - box.left, 0), box.width), top: Math.max(event.clientY - box.top, 0) });
  }

  #onKeyDown(event) {
    const direction = { ArrowLeft: -1, ArrowRight: 1 }[event.key], { times } = this.#content, plot = this.#plot;
    if (!direction) return;
    event.preventDefault();
    const index = plot.cursor.left < 0 ? times.length - 1 : Math.min(Math.max(plot.cursor.idx + direction, 0), times.length - 1);
    plot.setCursor({ left: Math.max(0, plot.valToPos(times[index], "x")), top: 0 });
  }
}
