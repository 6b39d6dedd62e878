"use strict";
// Elements are built from nodes and never from markup, so whatever a node reports stays text.

const byId = (id) => document.getElementById(id);
const present = (children) =>
  children.flat().filter((child) => child !== null && child !== undefined && child !== false);

function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...present(children));
  return node;
}

function shape(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...present(children));
  return node;
}

const span = (className, ...children) => element("span", { className }, ...children);
const line = (className, ...children) => element("p", { className }, ...children);
const figure = (text, unit, className = "") =>
  element(
    "p",
    { className: "figure" },
    element("strong", { className }, text),
    unit ? span("quiet", ` ${unit}`) : null,
  );

function bar(share, className = "") {
  const filled = element("div", { className });
  filled.style.width = `${100 * Math.min(Math.max(share, 0), 1)}%`;
  return element("div", { className: "bar" }, filled);
}

// `columns` are [heading, class]. `total` is the cells of a last row.
function table(name, columns, rows, total) {
  const row = (tag, cells) =>
    element(
      "tr",
      {},
      cells.map((cell, at) => element(tag, { className: columns[at][1] ?? "" }, cell)),
    );
  const head = element(
    "thead",
    {},
    row(
      "th",
      columns.map(([heading]) => heading),
    ),
  );
  const body = element(
    "tbody",
    {},
    rows.map((cells) => row("td", cells)),
  );
  return element("table", {}, element("caption", {}, name), head, body, element("tfoot", {}, row("td", total)));
}

// A button that shows a batch or a block. One listener on the board serves them all.
function opener(id, text = id) {
  const button = element("button", { className: "opener", type: "button" }, text);
  button.dataset.opens = id;
  return button;
}

// Leaving what has not changed alone keeps the selection and the tooltips. A button hands its focus to its successor.
function fill(parent, ...children) {
  const fresh = parent.cloneNode();
  fresh.append(...present(children));
  if (fresh.isEqualNode(parent)) return;
  const hadFocus = parent.contains(document.activeElement) && document.activeElement.dataset.opens;
  parent.replaceChildren(...fresh.childNodes);
  if (hadFocus) parent.querySelector("button")?.focus({ preventScroll: true });
}
