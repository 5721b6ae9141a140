// Data moving between OSDs: senders on the left, receivers on the right, and a band for each pair.

import { byId, show, svg } from "./dom.js";
import { rate } from "./format.js";

const mostBands = 12, leftEdge = 66, rightEdge = 262, rowHeight = 40;

export function showMoves({ moves, more_moves: more, tree }) {
  const picture = byId("moves");
  const shown = moves.slice(0, mostBands);
  const ends = (side) => [...new Set(shown.map((move) => move[side]))].sort((a, b) => a - b);
  const senders = ends("from"), receivers = ends("to");
  const height = Math.max(3, senders.length, receivers.length) * rowHeight;
  const y = (ids, id) => ((ids.indexOf(id) + 0.5) * height) / ids.length;
  const most = Math.max(...shown.map((move) => move.pgs));
  const describe = (move) => `osd.${move.from} to osd.${move.to}: ${move.pgs} PGs, ${move.moving} moving now`;

  const band = (move) => {
    const start = y(senders, move.from), end = y(receivers, move.to), middle = (leftEdge + rightEdge) / 2;
    const d = `M${leftEdge} ${start}C${middle} ${start} ${middle} ${end} ${rightEdge} ${end}`;
    return svg("g", {},
      svg("title", {}, describe(move)),
      svg("path", { class: "band", d, "stroke-width": 3 + (11 * move.pgs) / most }),
      move.moving > 0 && svg("path", { class: "flow", d }));
  };
  const box = (x, middle, id) => [
    svg("rect", { x, y: middle - 13, width: 64, height: 26, rx: 6 }),
    svg("text", { class: "name", x: x + 32, y: middle + 4, "text-anchor": "middle" }, `osd.${id}`),
  ];
  const receiver = (id) => {
    const pgs = moves.reduce((sum, move) => sum + (move.to === id ? move.pgs : 0), 0);
    const speed = tree.find((node) => node.osd?.id === id)?.osd.rates.recovering_bytes_per_sec ?? 0;
    const middle = y(receivers, id);
    return [
      ...box(rightEdge, middle, id),
      svg("text", { x: rightEdge + 71, y: middle - 2 }, `${pgs}${more ? "+" : ""} ${pgs === 1 ? "PG" : "PGs"} left`),
      svg("text", { x: rightEdge + 71, y: middle + 11 }, speed ? rate(speed) : "waiting"),
    ];
  };

  const note = moves.length > mostBands ? `The ${mostBands} largest of ${moves.length} pairs` : moves.length ? "" : "Nothing is moving";
  picture.setAttribute("viewBox", `0 0 400 ${height + 14}`);
  picture.setAttribute("aria-label", [note, ...shown.map(describe)].join("; "));
  show(picture,
    shown.map(band),
    senders.flatMap((id) => box(leftEdge - 64, y(senders, id), id)),
    receivers.flatMap(receiver),
    svg("text", { x: 200, y: moves.length ? height + 10 : height / 2 + 6, "text-anchor": "middle" }, note));
}
