// Polling, the two pages, and the drill buttons.

import { call, takeToken } from "./api.js";
import { byId, prose, show } from "./dom.js";
import { clock } from "./format.js";
import { showSnapshot } from "./overview.js";
import { showNoPG, showPG } from "./pg.js";

const drilled = {
  kill: "was killed", start: "was started", pull: "has lost its disk", plug: "has its disk back", out: "is marked out", in: "is marked in",
};

let last, toastTimer;

const chosenPG = () => /^#pg\/([0-9]+\.[0-9a-f]+)$/.exec(location.hash)?.[1];

function route() {
  byId("overview").hidden = Boolean(chosenPG()) || !last;
  byId("pg").hidden = !chosenPG();
}

async function refreshCluster() {
  let problem;
  try {
    last = await call("snapshot");
  } catch (error) {
    const since = last ? ` This page shows how it was at ${clock(last.time)}.` : "";
    problem = error.status === 401 ? `Locked: ${error.message}.` : `Lost the cluster: ${error.message}.${since} Trying again.`;
    document.title = "Shoal: no contact";
  }
  document.body.classList.toggle("lost", Boolean(problem));
  byId("banner").hidden = !problem;
  route();
  if (problem) show(byId("banner"), prose(problem));
  else showSnapshot(last);
}

async function refreshPG() {
  const pgid = chosenPG();
  if (!pgid) return;
  try {
    const story = await call(`pg/${pgid}`);
    if (pgid === chosenPG()) showPG(pgid, story);
  } catch (error) {
    if (pgid === chosenPG()) showNoPG(pgid, error.message);
  }
}

// A tab that nobody sees asks for nothing.
async function repeat(refresh, pause) {
  for (;;) {
    if (!document.hidden) await refresh().catch(reportError);
    await new Promise((resume) => setTimeout(resume, pause));
  }
}

function toast(text) {
  show(byId("toast"), prose(text));
  byId("toast").hidden = false;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (byId("toast").hidden = true), 5000);
}

byId("tree").onclick = async ({ target }) => {
  const { drill, osd } = target.dataset;
  if (!drill) return;
  try {
    await call(`osd/${osd}/${drill}`, "POST");
    toast(`osd.${osd} ${drilled[drill]}`);
  } catch (error) {
    toast(error.message);
  }
};

onhashchange = () => {
  takeToken();
  if (chosenPG()) showNoPG(chosenPG(), "Asking its primary…");
  route();
  refreshPG();
};

takeToken();
repeat(refreshCluster, 500);
repeat(refreshPG, 1000);
