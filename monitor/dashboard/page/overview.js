// The front page.

import { showTree } from "./disks.js";
import { byId, html, prose, show } from "./dom.js";
import { bytes, clock, count, duration, rate, visible } from "./format.js";
import { showGrids } from "./grid.js";
import { showMoves } from "./moves.js";
import { Plot } from "./plot.js";

const tones = { HEALTH_OK: "good", HEALTH_WARN: "warn", HEALTH_ERR: "bad", warn: "warn", error: "bad" };

const throughput = new Plot(byId("throughput"), ["Write", "Read", "Repair"], rate, 1 << 20);
const latency = new Plot(byId("latency"), ["Write", "Read"], duration, 0.001);

function showHeader({ health, survival, mons, quorum_names: quorum, quorum_leader_name: leader, osdmap }) {
  Object.assign(byId("health"), { textContent: health.status, className: `pill ${tones[health.status]}` });
  show(byId("survival"), visible(survival.data));
  show(byId("quorum"), `${quorum.length} of ${mons.length} monitors, led by ${leader} · epoch ${osdmap.epoch}`);
  document.title = `Shoal: ${health.status}`;
}

function showFigures({ osdmap, pgmap }) {
  const figure = (name, value, detail) =>
    html("div", { class: "card" }, html("span", { class: "quiet" }, name), html("strong", {}, value), html("span", { class: "quiet" }, detail));
  const having = (word) => pgmap.pgs_by_state.reduce((sum, state) => sum + (state.state_name.split("+").includes(word) ? state.count : 0), 0);
  show(byId("figures"),
    figure("Disks", `${osdmap.num_up_osds} of ${osdmap.num_osds} up`, `${osdmap.num_in_osds} in`),
    figure("Clean PGs", `${count(having("clean"))} of ${count(pgmap.num_pgs)}`, `${count(having("active"))} active`),
    figure("Data", bytes(pgmap.data_bytes), `${count(pgmap.num_objects)} objects, ${bytes(pgmap.bytes_used)} on disk`),
    figure("Clients", rate(pgmap.read_bytes_sec + pgmap.write_bytes_sec), `${count(pgmap.write_op_per_sec)} writes, ${count(pgmap.read_op_per_sec)} reads a second`),
    figure("Repair", rate(pgmap.recovering_bytes_per_sec), `${count(pgmap.recovering_objects_per_sec)} objects a second`));
}

function showAttention({ progress, status }) {
  const checks = Object.entries(status.health.checks ?? {});
  const row = ([code, check]) =>
    html("li", {},
      html("span", { class: `pill ${tones[check.severity]}` }, code),
      html("span", {}, visible(check.summary.message), html("span", { class: "note" }, prose(check.advice))));
  show(byId("checks"), checks.length ? checks.map(row) : html("li", { class: "quiet" }, "Nothing needs attention."));
  byId("progress").hidden = !progress;
  if (!progress) return;
  const { done, total, seconds_left: left } = progress;
  show(byId("progress-title"), `${count(done)} of ${count(total)} copies repaired`);
  show(byId("progress-left"), left < 0 ? "waiting" : `about ${duration(Math.ceil(left))} left`);
  byId("progress-bar").value = done / total;
}

function showPools({ pools }) {
  const row = (pool) => {
    const figures = [pool.erasure || `${pool.size}`, count(pool.phases.length), count(pool.objects), bytes(pool.stored), bytes(pool.max_avail)];
    return html("tr", {}, html("th", { scope: "row", class: "prose" }, visible(pool.name)), figures.map((text) => html("td", { class: "number" }, text)));
  };
  show(byId("pools"), pools.map(row));
}

function showTimeline({ events }) {
  const part = (entry) => html("p", { class: "quiet" }, `${entry.epoch}: `, prose(entry.message));
  const text = (event) =>
    event.folded ? html("details", {}, html("summary", {}, event.message), event.folded.toReversed().map(part)) : prose(event.message);
  const row = (event) =>
    html("li", {},
      html("time", { class: "quiet" }, clock(event.stamp)),
      event.kind === "epoch" ? html("strong", {}, `epoch ${event.epoch}`) : html("span", { class: `kind ${tones[event.level] ?? ""}` }, event.kind),
      html("div", { class: "prose" }, text(event)));
  show(byId("timeline"), events.toReversed().map(row));
}

export function showSnapshot(snapshot) {
  const { status } = snapshot, time = Date.parse(snapshot.time);
  showHeader(status);
  showFigures(status);
  for (const part of [showAttention, showGrids, showTree, showMoves, showPools, showTimeline]) part(snapshot);
  throughput.add(time, [status.pgmap.write_bytes_sec, status.pgmap.read_bytes_sec, status.pgmap.recovering_bytes_per_sec]);
  latency.add(time, [snapshot.write_latency, snapshot.read_latency]);
}
