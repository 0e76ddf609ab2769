// Where the data comes from: the page itself in a report, and otherwise the collector.

import { byId } from "./dom.js";

const MAX_HELD_VIEWS = 12;

export function openSource() {
  const embedded = JSON.parse(byId("data").textContent);
  if (embedded === null) return liveSource();
  return {
    live: false,
    runs: async () => embedded.runs,
    launch: async (run) => embedded.launches.find((launch) => launch.id === run.launch),
    fleet: async (run) => embedded.fleets.find((fleet) => fleet.launch === run?.launch) ?? null,
    view: async (run) => embedded.views.find((view) => view.id === run.id),
  };
}

function liveSource() {
  const views = new Map();
  const get = async (path) => {
    // Unlike the document's own address, location.href has no password in it, which fetch would refuse.
    const response = await fetch(new URL(path, location.href), { signal: AbortSignal.timeout(30_000) });
    if (!response.ok) throw new Error(`${path}: ${response.status}`);
    return response.text();
  };
  return {
    live: true,
    runs: async () => JSON.parse(await get("api/runs")),
    launch: async (run) => JSON.parse(await get(`api/launches/${encodeURIComponent(run.launch)}`)),
    /** With no run, whichever status came last. */
    fleet: async (run) => JSON.parse(await get(`api/agents${run ? `?launch=${encodeURIComponent(run.launch)}` : ""}`)),
    /** The same object as last time if nothing has changed, so that the caller need not draw it again. */
    async view(run) {
      let held = views.get(run.id);
      if (!held || ["heard", "status", "silent"].some((field) => held.view[field] !== run[field])) {
        const text = await get(`api/runs/${encodeURIComponent(run.id)}`);
        if (text !== held?.text) held = { text, view: JSON.parse(text) };
      }
      views.delete(run.id); // to the end, so that the first is always the least recently shown
      views.set(run.id, held);
      if (views.size > MAX_HELD_VIEWS) views.delete(views.keys().next().value);
      return held.view;
    },
  };
}
