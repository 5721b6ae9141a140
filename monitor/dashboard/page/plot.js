// Line plots of the last two minutes that this page has seen. Each line has a dash pattern of its own.

import { html, show, svg } from "./dom.js";

const span = 120000, width = 400, height = 130, left = 62, top = 8, bottom = height - 18;

export class Plot {
  points = [];

  // The top of the axis is floor times a power of two.
  constructor(node, names, format, floor) {
    Object.assign(this, { node, names, format, floor });
  }

  // A value of null leaves a gap.
  add(time, values) {
    this.points = [...this.points.filter((point) => point.time > time - span && point.time < time), { time, values }];
    const highest = Math.max(this.floor, ...this.points.flatMap((point) => point.values));
    const ceiling = this.floor * 2 ** Math.ceil(Math.log2(highest / this.floor));
    // The axis grows with the history, so that a fresh page is not an empty one.
    const shown = Math.min(span, Math.ceil((time - this.points[0].time + 1) / 30000) * 30000);
    const x = (at) => (width - ((time - at) / shown) * (width - left)).toFixed(1);
    const y = (value) => (bottom - (value / ceiling) * (bottom - top)).toFixed(1);

    const rule = (value) => [
      svg("line", { class: "rule", x1: left, x2: width, y1: y(value), y2: y(value) }),
      svg("text", { x: left - 6, y: y(value), dy: 3.5, "text-anchor": "end" }, value ? this.format(value) : "0"),
    ];
    const line = (_, series) => {
      const steps = this.points.map((point, index) => {
        if (point.values[series] === null) return "";
        const before = this.points[index - 1];
        const joined = before && before.values[series] !== null && point.time - before.time < 5000;
        return `${joined ? "L" : "M"}${x(point.time)} ${y(point.values[series])}${joined ? "" : "h0"}`;
      });
      return svg("path", { class: `series series-${series}`, d: steps.join("") });
    };
    const key = (name, series) =>
      html("li", {},
        svg("svg", { viewBox: "0 0 20 4" }, svg("path", { class: `series series-${series}`, d: "M1 2H19" })),
        name, html("strong", {}, values[series] === null ? "–" : this.format(values[series])));

    show(this.node,
      svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": this.names.join(", ") },
        [0, ceiling / 2, ceiling].flatMap(rule),
        svg("text", { x: left, y: height - 3 }, `${shown / 1000} s ago`),
        svg("text", { x: width, y: height - 3, "text-anchor": "end" }, "now"),
        this.names.map(line)),
      html("ul", {}, this.names.map(key)));
  }
}
