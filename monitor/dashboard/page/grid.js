// The grid of PGs: a canvas for each pool, in which a cell has its phase's colour and letter.

import { byId, html, show } from "./dom.js";
import { count, visible } from "./format.js";

const grids = new Map();

const classes = {
  X: "unavailable", "!": "damaged", P: "peering", R: "recovering", B: "backfilling", r: "recovery-wait",
  b: "backfill-wait", D: "degraded", M: "remapped", S: "scrubbing", ".": "clean",
};

export const phaseChip = (phase) => html("span", { class: `chip ${classes[phase]}` }, phase === "." ? "" : phase);

function colours() {
  const style = getComputedStyle(document.body);
  const pair = (name) => [style.getPropertyValue(`--${name}`), style.getPropertyValue(`--on-${name}`) || "#fff"];
  return Object.fromEntries(Object.entries(classes).map(([phase, name]) => [phase, pair(name)]));
}

class Grid {
  canvas = html("canvas", { tabindex: 0, role: "application" });
  title = html("h3");
  node = html("div", {}, this.title, this.canvas);
  chosen = -1;

  constructor() {
    const { canvas } = this;
    canvas.onmousemove = ({ offsetX, offsetY }) => {
      const column = Math.min(Math.floor(offsetX / this.step), this.columns - 1);
      this.choose(Math.floor(offsetY / this.step) * this.columns + column);
    };
    canvas.onmouseleave = canvas.onblur = () => this.choose(-1);
    canvas.onfocus = () => this.choose(Math.max(this.chosen, 0));
    canvas.onclick = () => this.open();
    canvas.onkeydown = (event) => {
      const move = { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -this.columns, ArrowDown: this.columns }[event.key];
      if (event.key === "Enter") this.open();
      if (!move) return;
      event.preventDefault();
      if (this.pool.phases[this.chosen + move]) this.choose(this.chosen + move);
    };
  }

  get pgid() {
    return `${this.pool.id}.${this.chosen.toString(16)}`;
  }

  open() {
    if (this.chosen >= 0) location.hash = `pg/${this.pgid}`;
  }

  choose(seed) {
    this.chosen = this.pool.phases[seed] ? seed : -1;
    if (this.chosen < 0) byId("pointed").textContent = "Choose one to see its story";
    this.draw();
  }

  update(pool, states, total) {
    Object.assign(this, { pool, states, step: total <= 128 ? 32 : total <= 512 ? 22 : total <= 2048 ? 15 : 12 });
    this.title.textContent = visible(pool.name);
    this.canvas.setAttribute("aria-label", `The ${pool.phases.length} PGs of ${pool.name}; arrow keys choose and Enter opens`);
    this.draw();
  }

  draw() {
    const { canvas, pool, chosen } = this;
    const width = this.node.clientWidth;
    if (chosen >= 0) byId("pointed").textContent = `${this.pgid}  ${this.states[pool.states[chosen]]}`;
    if (width === 0) return;
    // Browsers refuse a very tall canvas, so the cells of a huge pool shrink.
    const step = (this.step = Math.min(this.step, Math.floor(Math.sqrt((4000 * width) / pool.phases.length))));
    const columns = (this.columns = Math.max(1, Math.floor(width / step)));
    const side = step - (step > 15 ? 3 : 1);
    const palette = colours(), style = getComputedStyle(canvas), pen = canvas.getContext("2d");

    const shape = [pool.phases.length, width, step, palette["."], devicePixelRatio].join();
    if (shape !== this.drawn?.shape) {
      this.drawn = { shape, phases: "" };
      const height = Math.ceil(pool.phases.length / columns) * step;
      Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
      pen.scale(devicePixelRatio, devicePixelRatio);
      const font = `700 ${Math.max(9, side * 0.48)}px ${style.fontFamily}`;
      Object.assign(pen, { font, textAlign: "center", textBaseline: "middle", strokeStyle: style.color, lineWidth: 2 });
    }
    // Only the cells that have changed are painted.
    [...pool.phases].forEach((phase, seed) => {
      if (phase === this.drawn.phases[seed] && (seed === chosen) === (seed === this.drawn.chosen)) return;
      const x = (seed % columns) * step, y = Math.floor(seed / columns) * step;
      const [paper, ink] = palette[phase];
      pen.clearRect(x, y, step, step);
      pen.fillStyle = paper;
      pen.beginPath();
      pen.roundRect(x, y, side, side, side / 6);
      pen.fill();
      pen.fillStyle = ink;
      if (phase !== ".") pen.fillText(phase, x + side / 2, y + side / 2 + 1);
      if (seed === chosen) pen.strokeRect(x + 1, y + 1, side - 2, side - 2);
    });
    this.drawn = { shape, phases: pool.phases, chosen };
  }
}

export function showGrids({ pools, states, phases, status }) {
  for (const [id, grid] of grids) {
    if (pools.some((pool) => pool.id === id)) continue;
    grid.node.remove();
    grids.delete(id);
  }
  for (const pool of pools) {
    if (!grids.has(pool.id)) byId("grids").append(grids.set(pool.id, new Grid()).get(pool.id).node);
    grids.get(pool.id).update(pool, states, status.pgmap.num_pgs);
  }
  const entry = ({ phase, name, count: pgs }) =>
    html("li", { class: pgs ? "present" : undefined, "data-phase": name }, phaseChip(phase), pgs > 0 && html("strong", {}, count(pgs)), name);
  show(byId("legend"), phases.toReversed().map(entry));
}
