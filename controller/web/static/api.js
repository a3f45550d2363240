// Client of the daemon's HTTP API.

const COOLDOWN_FACTOR = 4, MIN_COOLDOWN_MS = 500;

function throwNetworkError() {
  throw Object.assign(new Error("The daemon does not answer, so this page is out of date. Trying again…"), { status: 0 });
}

// Omits `parameters` whose value is undefined.
export function buildUrl(path, parameters = {}) {
  const queryString = String(new URLSearchParams(Object.entries(parameters).filter(([, value]) => value !== undefined)));
  return `/api/v1${path}${queryString && `?${queryString}`}`;
}

// `data` is the JSON body of a POST or PATCH, and otherwise the query parameters.
export async function sendRequest(method, path, data) {
  const headers = { "Content-Type": "application/json" };
  if (sessionStorage.token) headers.Authorization = `Bearer ${sessionStorage.token}`;
  const response = await (["POST", "PATCH"].includes(method)
    ? fetch(buildUrl(path), { method, headers, body: JSON.stringify(data) })
    : fetch(buildUrl(path, data), { method, headers })).catch(throwNetworkError);
  if (response.ok) return response;
  const errorBody = await response.json().catch(() => ({ error: `The daemon answers ${response.status}.` }));
  throw Object.assign(new Error(errorBody.error), errorBody, { status: response.status });
}

export async function requestJson(method, path, data) {
  const response = await sendRequest(method, path, data);
  return response.status === 204 ? null : response.json().catch(throwNetworkError);
}

// Parses server-sent events from `fetch`, since EventSource cannot send the token. Resolves when the stream ends.
export async function readEventStream(onOpen, onMessage) {
  const reader = (await sendRequest("GET", "/stream")).body.pipeThrough(new TextDecoderStream()).getReader();
  await onOpen();
  for (let remainder = "", chunk; !(chunk = await reader.read().catch(throwNetworkError)).done; ) {
    const messages = (remainder + chunk.value).split("\n\n");
    remainder = messages.pop();
    for (const message of messages) {
      const match = /^event: (\w+)\ndata: ([^\n]*)/.exec(message);
      if (match) onMessage(match[1], JSON.parse(match[2]));
    }
  }
}

// Returns a function that runs `load` now, or once more after the current run. Unless a call is `urgent`, the cooldown
// between runs is COOLDOWN_FACTOR times the last run's duration, so that a page cannot saturate a slow daemon.
export function throttle(load) {
  let running = false, pending = false, skipCooldown = false, endCooldown = null;
  return async (urgent = false) => {
    [pending, skipCooldown] = [true, skipCooldown || urgent];
    if (urgent) endCooldown?.();
    if (running) return;
    running = true;
    try {
      while (pending) {
        const startMs = performance.now();
        pending = skipCooldown = false;
        await load();
        const cooldownMs = skipCooldown ? 0 : Math.max(MIN_COOLDOWN_MS, COOLDOWN_FACTOR * (performance.now() - startMs));
        await new Promise((resolve) => setTimeout((endCooldown = resolve), cooldownMs));
      }
    } finally {
      running = false;
    }
  };
}
