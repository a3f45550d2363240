// The legend shared by a query's charts. Selecting entries hides the other lines.

import { html, reorderChildren } from "./dom.js";

// Distinguishable in the light and dark themes. Further lines reuse the colours with dash patterns.
export const COLOURS = ["#3b7ddd", "#e8821e", "#1fa37a", "#d9455f", "#9a5fd6", "#16a9c4", "#b5a216", "#d864b4", "#9c6b4e", "#7a8798", "#6aab2e", "#5a55c8"];
const DASHES = [[], [7, 3], [2, 3]], BORDERS = ["solid", "dashed", "dotted"];
const MIN_FILTER_ENTRIES = 30; // A shorter list is faster to read than to filter.

export class Legend {
  #entries = new Map(); // Never pruned, so a series keeps its colour when others are added or removed.
  #selectedIds = new Set();
  #list = html("div", { class: "entries", role: "group", "aria-label": "Lines. Choose some to show only those." });
  #filter = html("input", { type: "search", placeholder: "Filter lines", "aria-label": "Filter lines", oninput: () => this.onChange() });
  #showAllButton = html("button", { onclick: () => this.#toggleEntry(null) }, "Show all");
  element = html("div", { class: "key" }, this.#filter, this.#list, this.#showAllButton);

  constructor(onChange, onHover) {
    this.onChange = onChange;
    const findButton = (event) => event.target.closest("button");
    this.#list.onclick = (event) => findButton(event) && this.#toggleEntry(findButton(event).value);
    this.#list.onpointerover = (event) => event.pointerType === "mouse" && onHover(findButton(event)?.textContent ?? null);
    this.#list.onpointerleave = () => onHover(null);
  }

  // Returns the line style for each of `series`, or null for a hidden one.
  draw(series) {
    for (const entry of series) if (!this.#entries.has(entry.id)) this.#addEntry(entry);
    const filterText = this.#filter.value.trim().toLowerCase();
    const matching = new Set(series.filter(({ label }) => label.toLowerCase().includes(filterText)));
    const hasSelection = series.some(({ id }) => this.#selectedIds.has(id));
    this.element.hidden = series.length < 2 && !filterText;
    this.#filter.hidden = series.length < MIN_FILTER_ENTRIES && !filterText;
    this.#showAllButton.hidden = !hasSelection;
    reorderChildren(this.#list, [...matching].map(({ id }) => this.#entries.get(id).button));
    for (const button of this.#list.children) button.setAttribute("aria-pressed", this.#selectedIds.has(button.value));
    this.#list.classList.toggle("has-selection", hasSelection);
    return series.map((entry) => (matching.has(entry) && (!hasSelection || this.#selectedIds.has(entry.id)) ? this.#entries.get(entry.id).style : null));
  }

  #addEntry({ id, label }) {
    const index = this.#entries.size, colour = COLOURS[index % COLOURS.length], dashIndex = Math.floor(index / COLOURS.length) % DASHES.length;
    const button = html("button", { value: id }, html("i", { style: { borderTop: `3px ${BORDERS[dashIndex]} ${colour}` } }), label);
    this.#entries.set(id, { button, style: { colour, dash: DASHES[dashIndex].map((length) => length * devicePixelRatio) } });
  }

  #toggleEntry(id) {
    if (id === null) this.#selectedIds.clear();
    else if (!this.#selectedIds.delete(id)) this.#selectedIds.add(id);
    this.onChange();
  }
}
