// The page of one PG: its explanation, and its primary's account of it.

import { byId, html, prose, show } from "./dom.js";
import { bytes, clock, count, duration, visible } from "./format.js";

const hole = 0x7fffffff;

const osds = (ids) => (ids?.length ? ids.map((id) => (id === hole ? "none" : `osd.${id}`)).join(", ") : "none");

const objectName = ({ namespace, name, snap }) => visible(namespace ? `${namespace}/${name}` : name) + (snap ? `@${snap}` : "");

const card = (title, ...content) => html("section", { class: "card" }, html("h2", {}, title), ...content);

const paragraphs = (title, sentences) => sentences?.length > 0 && [html("h3", {}, title), html("p", {}, prose(sentences.join(" ")))];

// The last column takes the room that is left, and wraps.
function table(title, headings, rows) {
  const cell = (content, column) => html("td", { class: column === headings.length - 1 && "prose rest" }, content);
  return rows?.length > 0 && card(title,
    html("table", {},
      html("thead", {}, html("tr", {}, headings.map((heading) => html("th", {}, heading)))),
      html("tbody", {}, rows.map((row) => html("tr", {}, row.map(cell))))));
}

function heading(pgid, ...rest) {
  return html("div", { class: "heading" }, html("h1", {}, `PG ${visible(pgid)}`), ...rest, html("a", { href: "#" }, "Back to the cluster"));
}

function account(query) {
  const holds = (set, { osd, shard }) => (shard === undefined ? set?.includes(osd) : set?.[shard] === osd);
  const role = (info) => (info === query.info ? "primary" : holds(query.acting, info) ? "replica" : holds(query.up, info) ? "backfill target" : "stray");
  const member = ({ osd, shard }) => (shard === undefined ? `osd.${osd}` : `osd.${osd}, shard ${shard}`);
  const milliseconds = (time) => `${clock(time)}.${`${new Date(time).getMilliseconds()}`.padStart(3, "0")}`;
  return [
    table("Transitions, newest first", ["Time", "Epoch", "State", "Step", "Lasted", "Cause"],
      query.transitions?.toReversed().map((step) => [milliseconds(step.time), `${step.epoch}`, step.state, step.peering_step, duration(step.duration), prose(step.cause)])),
    table("Copies", ["OSD", "Role", "Last update", "Last complete", "Log tail", "Objects", "Missing", "Size"],
      [query.info, ...(query.peer_info ?? [])].map((info) =>
        [member(info), role(info), info.last_update, info.last_complete, info.log_tail, count(info.num_objects), count(info.num_missing), bytes(info.num_bytes)])),
    table("Past intervals", ["Epochs", "Up", "Acting", "May have taken writes"],
      query.past_intervals?.map((past) => [`${past.first} to ${past.last}`, osds(past.up), osds(past.acting), past.maybe_went_rw ? "yes" : "no"])),
    table("Log, newest first", ["Version", "Change", "Size", "Object"],
      query.log?.toReversed().map((entry) => [entry.version, entry.op, bytes(entry.size), objectName(entry.object)])),
  ];
}

export function showPG(pgid, { explanation: told, query }) {
  const tone = !/\bactive\b/.test(told.state) || /stale|inconsistent|unfound/.test(told.state) ? "bad" : /clean/.test(told.state) ? "good" : "warn";
  const advice = ({ text, command }) => html("p", {}, prose(text), " ", command ? html("code", {}, visible(command)) : undefined);
  show(byId("pg"),
    heading(pgid, html("span", { class: `pill ${tone}` }, told.state), query ? html("span", { class: "quiet" }, `acting on ${osds(query.acting)}`) : undefined),
    card(prose(told.summary),
      paragraphs("Why this primary", told.primary), paragraphs("Why this log", told.log), paragraphs("What blocks it", told.blockers),
      told.advice?.length > 0 && [html("h3", {}, "What to do"), ...told.advice.map(advice)]),
    table("Affected", ["Object", "Problem", "Files"],
      told.affected?.map(({ object, problem, paths }) => [objectName(object), visible(problem), (paths ?? []).map((path) => html("div", {}, visible(path)))])),
    query ? account(query) : card("No primary answers, so its transitions and log cannot be shown."));
}

export const showNoPG = (pgid, reason) => show(byId("pg"), heading(pgid), card(prose(reason)));
