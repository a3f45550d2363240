// DOM builders. They use nodes and text, never markup, so user input is never parsed as HTML.

const SVG_NAMESPACE = "http://www.w3.org/2000/svg";

function populateElement(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element[name] = value;
    else if (name === "style") Object.assign(element.style, value); // The Content-Security-Policy forbids the attribute.
    else element.setAttribute(name, value);
  }
  element.append(...children);
  return element;
}

export const $ = (id) => document.getElementById(id);
export const html = (tag, attributes = {}, ...children) => populateElement(document.createElement(tag), attributes, children);
export const svg = (tag, attributes = {}, ...children) => populateElement(document.createElementNS(SVG_NAMESPACE, tag), attributes, children);

export const buildTableHead = (names) => html("thead", {}, html("tr", {}, ...names.map((name) => html("th", { scope: "col" }, name))));
export const buildCells = (values) => values.map((value) => html("td", {}, value));
export const joinNodes = (nodes, separator = ", ") => nodes.flatMap((node, index) => (index ? [separator, node] : [node]));
export const buildMeter = (fraction, className = "") => html("i", { class: `meter ${className}`, style: { width: `${100 * fraction}%` } });

// Sets the children of `element`, reusing each existing child whose markup equals its replacement's.
// Replacing such a child would lose its focus, its selection, or a click between press and release.
export function updateChildren(element, ...children) {
  const newNodes = children.map((child) => (child instanceof Node ? child : new Text(child)));
  const unused = new Map([...element.childNodes].map((child) => [serialiseNode(child), child]));
  const nodes = newNodes.map((child) => {
    const key = serialiseNode(child), existing = unused.get(key);
    unused.delete(key);
    return existing ?? child;
  });
  reorderChildren(element, nodes);
}

// Sets the children of `element` to exactly `nodes`, without moving those that are already in order.
export function reorderChildren(element, nodes) {
  const retained = new Set(nodes);
  for (const child of [...element.childNodes]) if (!retained.has(child)) child.remove();
  let next = element.firstChild;
  for (const child of nodes) {
    if (child === next) next = next.nextSibling;
    else element.insertBefore(child, next);
  }
}

const serialiseNode = (node) => node.outerHTML ?? node.data;
