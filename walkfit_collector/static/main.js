// Which runs are shown, and when they are drawn again. The choice is in the address:
// #launch=ID or #run=ID, and &overlay=ID.

import { byId, pill, update } from "./dom.js";
import { drawFleet } from "./fleet.js";
import { drawLaunch } from "./launch.js";
import { drawCurves, drawFigures, drawHeading } from "./overview.js";
import { openSource } from "./source.js";
import { drawAgentTable, drawCoefficients, drawIncidents, drawRuns } from "./tables.js";
import { drawTopology } from "./topology.js";

const POLL_MILLISECONDS = 1000;
const MAX_OVERLAYS = 5;

const source = openSource();
const shown = { runs: [], series: [], launch: null, unit: "vectors" };
let newestRequest = 0;

const choice = () => new URLSearchParams(location.hash.slice(1));

/** Without a choice, the page follows the newest launch. A deleted refit falls back to its launch. */
function chosenRun(runs) {
  const id = choice().get("run");
  const launch = choice().get("launch") ?? id?.split("-")[0];
  const standing = (wanted) => runs.find((run) => run.launch === wanted && run.shown);
  return runs.find((run) => run.id === id) ?? standing(launch) ?? standing(runs[0]?.launch) ?? runs[0];
}

async function load() {
  const runs = await source.runs();
  const main = chosenRun(runs);
  const several = main && (main.followed || runs.some((run) => run.launch === main.launch && run !== main));
  const launch = several ? await source.launch(main) : null;
  const overlays = choice()
    .getAll("overlay")
    .flatMap((id) => runs.filter((run) => run.id === id && run !== main));
  const views = await Promise.all((main ? [main, ...overlays.slice(-MAX_OVERLAYS)] : []).map(source.view));
  const name = (view) => [view.algorithm, view.id].filter(Boolean).join(" · ");
  const series = views.map((view, i) => ({ view, name: name(view), colour: `var(--series-${i})` }));
  const pinned = main?.id === choice().get("run");
  // After a failed refit the devices keep the last good model, so its coefficients stay on the page.
  const good = launch?.failed_refit && !pinned && runs.find((run) => run.id === launch.models.run.at(-1));
  const lastGood = good && good !== main ? await source.view(good) : null;
  return { runs, series, launch, pinned, lastGood, fleet: await source.fleet(main) };
}

async function refresh() {
  const request = ++newestRequest;
  const loaded = await load().catch(() => null);
  if (request !== newestRequest) return;
  update(byId("connection"), source.live ? pill(loaded ? "live" : "disconnected") : "Report");
  if (!loaded) return;
  const before = shown.series.map((one) => one.view);
  const goodBefore = shown.lastGood;
  Object.assign(shown, loaded);
  byId("empty").hidden = shown.runs.length > 0;
  byId("run").hidden = shown.runs.length === 0 && !shown.fleet;
  byId("run").classList.toggle("no-runs", shown.runs.length === 0);
  drawFleet(shown.fleet);
  if (shown.runs.length === 0) return;
  drawRuns(shown.runs, shown.series, { downloads: source.live });
  const { view } = shown.series[0];
  drawHeading(view, shown);
  drawLaunch(shown.launch);
  if (view !== before[0]) {
    for (const draw of [drawFigures, drawAgentTable, drawIncidents, drawTopology]) draw(view);
  }
  if (view !== before[0] || shown.lastGood !== goodBefore) {
    drawCoefficients(shown.lastGood ?? view, shown.lastGood ? "The last good model" : "The result");
  }
  if (before.length !== shown.series.length || shown.series.some((one, i) => one.view !== before[i])) {
    drawCurves(shown.series, shown.unit);
  }
}

function redrawPictures() {
  if (shown.series.length === 0) return;
  drawCurves(shown.series, shown.unit);
  drawTopology(shown.series[0].view);
  drawLaunch(shown.launch);
}

async function poll() {
  try {
    await refresh();
  } finally {
    // A hidden tab gets no animation frames, so it asks nothing of the collector.
    if (source.live) setTimeout(() => requestAnimationFrame(poll), POLL_MILLISECONDS);
  }
}

function toggleOverlay(event) {
  const id = event.target.dataset.overlay;
  if (id === undefined) return;
  const chosen = choice();
  if (chosen.has("overlay", id)) chosen.delete("overlay", id);
  else chosen.append("overlay", id);
  if (shown.launch && !shown.pinned) chosen.set("launch", shown.launch.id);
  else chosen.set("run", shown.series[0].view.id);
  location.hash = chosen;
}

for (const id of ["runs", "siblings"]) byId(id).addEventListener("click", toggleOverlay);
byId("units").addEventListener("click", (event) => {
  shown.unit = event.target.value ?? shown.unit;
  drawCurves(shown.series, shown.unit);
});
addEventListener("hashchange", refresh);
addEventListener("resize", redrawPictures);
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", redrawPictures);
poll();
