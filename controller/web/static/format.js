// Formatters of numbers, times and quantities. Dates use the browser's locale and time zone.

const SIGNIFICANT_DIGITS = 6; // Motes compute in single precision.

export const formatNumber = (value, digits = SIGNIFICANT_DIGITS) => (Number.isInteger(value) ? String(value) : String(+value.toPrecision(digits)));
export const formatCell = (value) => (value === null ? "NULL" : typeof value === "number" ? formatNumber(value) : value);
export const formatPercent = (fraction) => `${Math.round(100 * fraction)}%`;
export const formatCount = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
export const formatColumnTitle = ({ name, unit }) => (unit ? `${name} (${unit})` : name);

const makeDateFormatter = (options) => new Intl.DateTimeFormat([], { hourCycle: "h23", ...options }).format;
const DAY = { month: "short", day: "numeric" }, MINUTE = { hour: "2-digit", minute: "2-digit" };
const SECOND = { ...MINUTE, second: "2-digit" };

export const formatYear = makeDateFormatter({ year: "numeric" }), formatMonth = makeDateFormatter({ month: "short" }), formatDay = makeDateFormatter(DAY);
export const formatMinute = makeDateFormatter(MINUTE), formatSecond = makeDateFormatter(SECOND);
export const formatTime = makeDateFormatter({ ...DAY, ...SECOND }), formatFullTime = makeDateFormatter({ year: "numeric", ...DAY, ...SECOND });

export const MINUTE_MS = 60_000, HOUR_MS = 60 * MINUTE_MS, DAY_MS = 24 * HOUR_MS;

export function formatDuration(ms) {
  const units = [[DAY_MS, "day"], [HOUR_MS, "hour"], [MINUTE_MS, "minute"]];
  const [scale, unit] = units.find(([threshold]) => ms >= threshold) ?? [1000, "second"];
  return formatCount(Math.round(ms / scale), unit);
}

export function formatDays(days) {
  if (days === null) return "no limit";
  if (days < 2) return `${(24 * days).toFixed(1)} hours`;
  return `${days.toLocaleString("en", { maximumFractionDigits: days < 100 ? 1 : 0 })} days`;
}

export function formatPower(watts) {
  const [scale, unit] = [[1, "W"], [1e-3, "mW"]].find(([threshold]) => watts >= threshold) ?? [1e-6, "µW"];
  return `${formatNumber(watts / scale, 3)} ${unit}`;
}

export const formatMoteName = (mote) => `${mote.gateway ? "Gateway" : "Mote"} ${mote.id}`;
export const formatMoteState = (mote) => (mote.alive ? (mote.reachable ? "alive" : "unreachable") : "dead")
  + (mote.unsteady ? ", unsteady" : "") + (mote.backlog?.catching_up ? ", catching up" : "");
