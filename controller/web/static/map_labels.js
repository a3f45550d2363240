// Label layout for the map: names are never truncated, and overlap neither each other nor a mote.

const MAX_LINE_LENGTH = 14;
const CHARACTER_WIDTH = 0.6; // A fraction of the font size, sufficient for digits and most words.
const MAX_SIDE_LABEL_RADII = 3; // A wider label beside its mote would appear to belong to a neighbour.
export const LINE_HEIGHT = 1.15;

// Breaks `name` into lines after spaces, hyphens and similar separators.
function wrapName(name) {
  const lines = [""];
  for (const word of name.split(/(?<=[\s\-_/:.])/)) {
    if (lines.at(-1) && lines.at(-1).length + word.length > MAX_LINE_LENGTH) lines.push("");
    lines[lines.length - 1] += word;
  }
  return lines;
}

const isOverlapping = (a, b) => Math.abs(a.x - b.x) < (a.width + b.width) / 2 && Math.abs(a.y - b.y) < (a.height + b.height) / 2;

// Maps each id whose label fits to its `lines` and its centre's offset from the mote. Earlier ids have priority.
// Labels are easiest to match to motes if all are on one side, so the side on which more fit is preferred.
export function layOutLabels(...args) {
  const [below, above] = [1, -1].map((side) => layOutOnSide(side, ...args));
  const countOnSide = (labels, side) => [...labels.values()].filter(({ y }) => y * side > 0).length;
  return countOnSide(above, -1) > countOnSide(below, 1) ? above : below;
}

function layOutOnSide(side, ids, positions, radius, fontSize, [mapWidth, mapHeight]) {
  const occupied = [...positions.values()].map(({ x, y }) => ({ x, y, width: 2 * radius, height: 2 * radius })), labels = new Map();
  for (const id of ids) {
    const lines = wrapName(String(id)), position = positions.get(id);
    const width = CHARACTER_WIDTH * fontSize * Math.max(...lines.map((line) => line.length)), height = LINE_HEIGHT * fontSize * lines.length;
    const [offsetX, offsetY] = [radius + width / 2 + 1, side * (radius + height / 2 + 1)];
    const sideOffsets = width <= MAX_SIDE_LABEL_RADII * radius ? [[offsetX, 0], [-offsetX, 0]] : [];
    const box = [[0, offsetY], [0, -offsetY], ...sideOffsets]
      .map(([dx, dy]) => ({ x: Math.min(Math.max(position.x + dx, width / 2), mapWidth - width / 2), y: position.y + dy, width, height }))
      .find((candidate) => candidate.y >= height / 2 && candidate.y <= mapHeight - height / 2 && !occupied.some((other) => isOverlapping(candidate, other)));
    if (!box) continue;
    occupied.push(box);
    labels.set(id, { lines, x: box.x - position.x, y: box.y - position.y });
  }
  return labels;
}
