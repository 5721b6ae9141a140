// The CRUSH tree, with each OSD's state, fullness and drill buttons.

import { byId, html, show } from "./dom.js";
import { bytes, visible } from "./format.js";

function state(osd, local) {
  const tone = osd.up ? (osd.in ? "good" : "warn") : "bad";
  const notes = [
    local?.pulled && "pulled",
    osd.out_in_seconds >= 0 && `out in ${Math.ceil(osd.out_in_seconds)} s`,
    osd.fullness !== "none" && osd.fullness,
  ];
  return [
    html("span", { class: `pill ${tone}`, title: visible(osd.down_cause) || undefined }, `${osd.up ? "up" : "down"}, ${osd.in ? "in" : "out"}`),
    html("span", { class: "note" }, notes.filter(Boolean).join(", ")),
  ];
}

function fullness({ bytes_used: used, bytes_total: total }) {
  if (total === 0) return html("span", { class: "quiet" }, "–");
  return [
    html("meter", { value: used / total, low: 0.85, high: 0.95, optimum: 0 }),
    html("span", { class: "quiet" }, `${Math.round((100 * used) / total)}%, ${bytes(used)} of ${bytes(total)}`),
  ];
}

function drills(osd, local) {
  const button = (drill, label) => {
    const elsewhere = !local && drill !== "in" && drill !== "out";
    const title = elsewhere ? "Use the dashboard of the machine that has this disk" : undefined;
    return html("button", { "data-drill": drill, "data-osd": osd.id, "aria-label": `${label} osd.${osd.id}`, disabled: elsewhere && "", title }, label);
  };
  return [
    local?.stopped ? button("start", "Start") : button("kill", "Kill"),
    local?.pulled ? button("plug", "Plug") : button("pull", "Pull"),
    osd.in ? button("out", "Out") : button("in", "In"),
  ];
}

export function showTree({ tree, local }) {
  const row = (node) => {
    const { osd } = node;
    const indent = Array.from({ length: node.depth }, () => html("span", { class: "indent" }));
    return html("tr", { class: osd ? undefined : "bucket" },
      html("th", { scope: "row", title: osd && visible(osd.path) }, indent, visible(node.name), !osd && html("span", { class: "note" }, visible(node.type))),
      html("td", {}, osd && state(osd, local[osd.id])),
      html("td", {}, fullness(node)),
      html("td", { class: "number" }, osd && `${osd.pgs}`),
      html("td", { class: "number" }, osd && drills(osd, local[osd.id])));
  };
  show(byId("tree"), tree.map(row));
}
