// Map layout: motes use their configured positions if most have one, and otherwise a force-directed layout.

export const WIDTH = 1000;
const MIN_HEIGHT = 300, MAX_HEIGHT = 800, MARGIN = 50, LABEL_MARGIN = 20;

// Returns `positions` by mote id, and the map `height` that matches their aspect ratio.
export function computeLayout({ motes, links }) {
  const positioned = motes.filter((mote) => mote.x !== null);
  const usePositions = positioned.length * 2 > motes.length;
  const points = new Map(motes.map((mote, index) => [mote.id, usePositions && mote.x !== null
    ? { x: mote.x, y: -mote.y, fixed: true }
    : { x: Math.sqrt(index) * Math.cos(index * 2.4), y: Math.sqrt(index) * Math.sin(index * 2.4) }]));
  const edges = links.map((link) => [points.get(link.a), points.get(link.b), link.quality]);
  if (usePositions) interpolatePositions([...points.values()], edges);
  else runForceLayout([...points.values()], edges);
  return fitToViewport(points);
}

function interpolatePositions(points, edges) {
  for (const point of points.filter((candidate) => !candidate.fixed)) {
    let neighbours = edges.filter((edge) => edge.includes(point)).map(([a, b, quality]) => [a === point ? b : a, quality ** 4]);
    neighbours = neighbours.filter(([other]) => other.fixed);
    if (!neighbours.length) neighbours = points.filter((other) => other.fixed).map((other) => [other, 1]);
    const totalWeight = neighbours.reduce((sum, [, weight]) => sum + weight, 0);
    for (const axis of ["x", "y"]) point[axis] = neighbours.reduce((sum, [other, weight]) => sum + other[axis] * weight, 0) / totalWeight;
  }
}

// Fruchterman-Reingold layout, with a centring force that keeps disconnected motes in view.
function runForceLayout(points, edges) {
  const steps = Math.max(30, Math.min(300, 2e7 / points.length ** 2));
  const stiffness = Math.min(1, points.length / (edges.length + 1));
  for (let step = 0; step < steps; step++) {
    for (const a of points) {
      a.dx = -0.3 * a.x;
      a.dy = -0.4 * a.y;
      for (const b of points) {
        const squaredDistance = (a.x - b.x) ** 2 + (a.y - b.y) ** 2 + 0.01;
        a.dx += (a.x - b.x) / squaredDistance;
        a.dy += (a.y - b.y) / squaredDistance;
      }
    }
    for (const [a, b, quality] of edges) {
      const x = a.x - b.x, y = a.y - b.y, attraction = Math.hypot(x, y) * quality * stiffness * 0.4;
      a.dx -= x * attraction; a.dy -= y * attraction; b.dx += x * attraction; b.dy += y * attraction;
    }
    const temperature = (Math.sqrt(points.length) / 4) * (1 - step / steps) ** 2;
    for (const a of points) {
      const damping = Math.min(1, temperature / (Math.hypot(a.dx, a.dy) + 1e-9));
      a.x += a.dx * damping;
      a.y += a.dy * damping;
    }
  }
}

function fitToViewport(points) {
  const [xs, ys] = ["x", "y"].map((axis) => [...points.values()].map((point) => point[axis]));
  const [left, right, top, bottom] = [Math.min(...xs), Math.max(...xs), Math.min(...ys), Math.max(...ys)];
  const scale = Math.min((WIDTH - 2 * MARGIN) / (right - left || 1), (MAX_HEIGHT - 2 * MARGIN) / (bottom - top || 1));
  const height = Math.max(MIN_HEIGHT, (bottom - top) * scale + 2 * (MARGIN + LABEL_MARGIN) || 0);
  const positions = new Map([...points].map(([id, { x, y }]) => [
    id, { x: WIDTH / 2 + (x - (left + right) / 2) * scale, y: height / 2 + (y - (top + bottom) / 2) * scale },
  ]));
  return { positions, height };
}
