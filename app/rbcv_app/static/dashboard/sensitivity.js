// Which inputs matter: a bar for each Sobol index, with its interval.

import { download, json } from "./api.js";
import { select } from "./controls.js";
import { badge, caveats, percent, plusMinus, table, warnings } from "./readout.js";
import * as state from "./state.js";

const { axis, colour, draw, element, text } = rbcvPlots;
const ORDERS = { first: ["First order", "accent"], total: ["Total", "second"] };
const MOST_BARS = 24; // inputs in the plot: those with the largest total. The table has them all.
const ROW_PIXELS = 38;

function barsOf(rows) {
  return Object.entries(ORDERS).map(([order, [name, shade]]) => {
    const indices = rows.map(([, both]) => both[order]);
    const reach = (end) => indices.map(({ estimate, interval }) => Math.abs(interval[end] - estimate));
    return {
      name,
      type: "bar",
      orientation: "h",
      x: indices.map(({ estimate }) => estimate),
      y: rows.map(([input]) => text(input)),
      error_x: { array: reach("upper"), arrayminus: reach("lower"), color: colour("ink"), thickness: 1.5, width: 3 },
      marker: { color: colour(shade), pattern: { shape: indices.map(({ certified }) => (certified ? "" : "/")) } },
      hovertemplate: "%{y}: %{x:.4f}",
    };
  });
}

export const sensitivityView = {
  title: "Sensitivity",
  uses: ["output", "parameters", "accuracy"],
  delay: 120,

  mount(parent, query, { changed, failed }) {
    const inputs = Object.values(query.info.random);
    if (!inputs.length) {
      parent.append(element("p", { class: "card" }, "This model has no random inputs, so its outputs have no variance to share out."));
      return async (announce) => (announce({ path: query.path }), () => {});
    }
    const vectors = inputs.some(({ size = 1 }) => size > 1);
    // One vector, taken whole, would have the whole variance.
    const split = () => state.choice("vectors", ["whole", "entries"], inputs.length === 1 && inputs[0].size <= MOST_BARS && !query.dear ? "entries" : "whole");
    const request = (options) => query.ask("sensitivity", { output: query.output, ...query.accuracy, ...(vectors && split() === "entries" && { by_entry: true }), ...options });
    const save = () => download(request({ format: "csv" }), `${query.info.name}-sensitivity.csv`).catch(failed);
    let wanted; // The request that the button was pressed for.
    const actions = element(
      "div",
      { class: "fields" },
      vectors && select("Vectors", "vectors", [["whole", "each as one input"], ["entries", "entry by entry"]], split(), changed),
      query.dear && element("button", { type: "button", click: () => ((wanted = JSON.stringify(request())), changed()) }, "Compute the indices"),
      element("button", { type: "button", click: save }, "Download CSV"),
    );
    const [heading, notes] = [element("div", { class: "row" }), element("div", { class: "stack" })];
    const plot = element("div", { class: "plot", role: "img" });
    const waiting = element("p", { class: "muted", hidden: true }, "The indices take many runs of this model, so they wait for the button.");
    const result = element("div", { class: "stack result", "aria-live": "polite" }, heading, plot, notes);
    parent.append(element("section", { class: "card" }, result, waiting, actions));

    return async (announce) => {
      const asked = announce(request());
      const found = (!query.dear || wanted === JSON.stringify(asked)) && (await json(asked));
      return () => {
        [result.hidden, waiting.hidden] = [!found, Boolean(found)];
        if (!found) return;
        // In the model's order, so that no bar jumps while a slider moves.
        const rows = Object.entries(found.indices);
        const largest = rows.toSorted(([, a], [, b]) => b.total.estimate - a.total.estimate).slice(0, MOST_BARS);
        const drawn = rows.filter((row) => largest.includes(row));
        const title = `Shares of the variance of ${found.output}`;
        const cell = (index) => `${plusMinus(index)}${index.certified ? "" : " (not certified)"}`;
        const about = [
          "First order: what an input causes alone. Total: alone or together with others.",
          `Each whisker is a ${percent(rows[0][1].first.interval.confidence)} confidence interval, from ${query.emulator ? "the emulator" : `${found.samples.toLocaleString("en")} model runs in all`}.`,
          drawn.length < rows.length ? `The plot shows the ${drawn.length} largest.` : "",
        ];
        heading.replaceChildren(element("h2", {}, title), badge(found.certified, found.converged, found.guarantee));
        notes.replaceChildren(
          element("p", { class: "muted" }, about.join(" ")),
          ...caveats(found),
          ...warnings(found.warnings),
          table(["Input", "First order", "Total"], rows.map(([input, { first, total }]) => [input, cell(first), cell(total)])),
        );
        plot.setAttribute("aria-label", `${title}, by input`);
        const height = 90 + ROW_PIXELS * Math.max(drawn.length, 2);
        plot.style.height = `${height}px`;
        const names = axis("", { type: "category", autorange: "reversed", showgrid: false, ticksuffix: " " });
        return draw(plot, barsOf(drawn), axis("Sobol index", { rangemode: "tozero" }), names, { height, bargap: 0.25, showlegend: true });
      };
    };
  },
};
