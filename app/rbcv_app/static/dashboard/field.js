// A whole array output, as a curve over its entries with one band.

import { download, json } from "./api.js";
import { bandTraces, showBand } from "./band.js";
import { checkRuns, mountCheck } from "./check.js";
import { titleOf } from "./readout.js";

const { axis, draw, element } = rbcvPlots;

/** Fills `parent`, and returns an update as a view's `mount` does. */
export function mountField(parent, query, { failed }) {
  const request = (options) => query.request("field", { output: query.array, ...query.band, ...options });
  const save = () => download(request({ format: "csv" }), `${query.info.name}-field.csv`).catch(failed);
  const [heading, notes] = [element("div", { class: "row" }), element("div", { class: "stack" })];
  const plot = element("div", { class: "plot tall", role: "img" });
  const actions = element("div", { class: "fields" }, element("button", { type: "button", click: save }, "Download CSV"));
  parent.append(element("section", { class: "card result" }, heading, plot, notes, actions));
  const offerCheck = mountCheck(parent, query);

  return async (announce) => {
    const [{ unit }, checking] = [query, request(checkRuns(query))];
    const field = await json(announce(request()));
    return () => {
      const title = titleOf(field);
      showBand(heading, notes, field, title, "entries", query.emulator ? "" : `They share ${field.samples.toLocaleString("en")} model runs.`);
      offerCheck(field, checking);
      document.getElementById("glance").replaceChildren();
      plot.setAttribute("aria-label", `${title} at each entry`);
      const traces = bandTraces([...field.estimate.keys()], field).filter((trace) => trace.x.length);
      const entries = axis("entry", { tickformat: "d", ...(field.estimate.length < 12 && { dtick: 1 }) });
      return draw(plot, traces, entries, axis(unit ? `${title} (${unit})` : title), { hovermode: "x", showlegend: true });
    };
  };
}
