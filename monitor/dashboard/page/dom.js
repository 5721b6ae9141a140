// Building the page. Text goes in as text nodes only, so no name can become markup.

import { visible } from "./format.js";

export const byId = (id) => document.getElementById(id);

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== undefined && value !== false) node.setAttribute(name, value);
  }
  node.append(...children.flat().filter((child) => child !== undefined && child !== false));
  return node;
}

export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// show makes a node's children equal to the given ones, and keeps every node that it can. A button then
// survives between press and release, and so do focus, selections, animations and opened details.
export function show(parent, ...children) {
  const wanted = [...html("div", {}, ...children).childNodes];
  const present = [...parent.childNodes];
  present.slice(wanted.length).forEach((node) => node.remove());
  wanted.forEach((node, index) => {
    const old = present[index];
    if (!old) parent.append(node);
    else if (old.isEqualNode(node)) return;
    // A button that now means something else must not take a click that was aimed at the old one.
    else if (old.nodeName !== node.nodeName || !node.attributes || node.nodeName === "BUTTON") old.replaceWith(node);
    else {
      for (const name of old.getAttributeNames()) if (!node.hasAttribute(name) && name !== "open") old.removeAttribute(name);
      for (const { name, value } of node.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
      show(old, ...node.childNodes);
    }
  });
}

// prose sets the `commands` in a sentence as code.
export const prose = (text) => visible(text).split("`").map((part, index) => (index % 2 ? html("code", {}, part) : part));
