// The view is encoded in the URL fragment, so that links, bookmarks and the Back button work:
// #mote=ID, #query=N, and #range=7d or #since=MS&until=MS.

import { html } from "./dom.js";

export const getRoute = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));

// Returns the current fragment with `changes` applied. A null value removes its key.
function buildFragment(changes) {
  return `#${new URLSearchParams(Object.entries({ ...getRoute(), ...changes }).filter(([, value]) => value !== null))}`;
}

export const navigate = (changes) => location.assign(buildFragment(changes));
export const redirect = (changes) => location.replace(buildFragment(changes));
export const buildOverviewFragment = () => buildFragment({ mote: null });
export const buildMoteLink = (id, text = id) => html("a", { href: buildFragment({ mote: id }) }, text);
