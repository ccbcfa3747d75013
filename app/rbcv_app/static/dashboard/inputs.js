// The law of each random input, at the current parameters.

import { json } from "./api.js";

const { axis, colour, draw, element, facts, line, short } = rbcvPlots;

/** With more digits where the spread is small beside the mean. */
function figures({ mean, std, low, high, sampled }) {
  const digits = Math.min(17, Math.max(4, 3 + Math.floor(Math.log10(mean && std ? Math.abs(mean) / std : 1))));
  const moment = (value, count) => (value === null ? "infinite, or too heavy a tail" : `${sampled ? "about " : ""}${short(value, count)}`);
  const end = (value, otherwise) => (value === null ? otherwise : short(value, digits));
  return facts([
    ["Mean", moment(mean, digits)],
    ["Std. deviation", moment(std, 4)],
    ["Range drawn", `${end(low, "-∞")} to ${end(high, "∞")}`],
  ]);
}

function trace({ values, heights, discrete }) {
  const hovertemplate = "%{x:.6g}: %{y:.4g}<extra></extra>";
  if (!discrete) return { ...line("density", values, heights, "accent"), fill: "tozeroy", fillcolor: `${colour("accent")}44`, hovertemplate };
  // Plotly would make each bar as wide as the least gap, which may be too thin to see.
  const width = (values.at(-1) - values[0] || Math.abs(values[0]) || 1) / Math.max(25, 1.5 * values.length);
  return { type: "bar", name: "probability", x: values, y: heights, width, marker: { color: colour("accent") }, hovertemplate };
}

function inputCard(query, label) {
  const { law, size, description } = query.info.random[label.replace(/\[.*/, "")];
  const plot = element("div", { class: "plot low", role: "img", "aria-label": `The density of ${label}` });
  const numbers = element("div");
  const kind = size > 1 && !label.includes("[") ? `${law}, each of ${size} entries` : law;
  const heading = element("div", { class: "row" }, element("h2", {}, label), element("span", { class: "muted" }, kind));
  const node = element("section", { class: "card result input" }, heading, description && element("p", { class: "muted" }, description), plot, numbers);
  const show = (summary, density) => {
    numbers.replaceChildren(figures(summary));
    const [only, ...others] = density.values;
    const across = axis(query.label(label), others.length ? {} : { tickvals: [only], range: [-1, 1].map((side) => only + side * (Math.abs(only) || 1)) });
    return draw(plot, [trace(density)], across, axis(density.discrete ? "probability" : "density", { rangemode: "tozero" }), { showlegend: false });
  };
  return { node, show };
}

export const inputsView = {
  title: "Inputs",
  uses: ["parameters"],
  delay: 60,

  mount(parent, query, { changed }) {
    const cards = new Map();
    const [grid, more] = [element("div", { class: "cards" }), element("p", { class: "muted" })];
    const picker = element("input", { type: "text", id: "input", autocomplete: "off", placeholder: "all", change: changed });
    const others = element("section", { class: "card", hidden: true }, more, element("label", { class: "field" }, "Input or entry", picker));
    const ties = element("section", { class: "card muted", hidden: !query.info.correlations.length });
    for (const { inputs, spearman, pearson } of query.info.correlations) {
      const value = JSON.stringify(spearman ?? pearson).replaceAll('"', "").slice(0, 200);
      ties.append(element("p", {}, `${(pearson ?? null) === null ? "Spearman" : "Pearson"} correlation of ${inputs.join(", ")}: ${value}`));
    }
    parent.append(others, grid, ties);
    if (!Object.keys(query.info.random).length) parent.append(element("p", { class: "card" }, "This model has no random inputs."));

    return async (announce) => {
      const input = picker.value.trim();
      const { marginals, densities } = await json(announce(query.ask("inputs", input ? { input } : {})));
      return () => {
        const [labels, count] = [Object.keys(densities), Object.keys(marginals).length];
        others.hidden &&= labels.length === count;
        more.textContent = labels.length < count ? `These are the first ${labels.length} of ${count.toLocaleString("en")} laws. Name another to see it.` : "";
        if (String(labels) !== String([...cards.keys()])) {
          grid.querySelectorAll(".js-plotly-plot").forEach((plot) => Plotly.purge(plot));
          cards.clear();
          for (const label of labels) cards.set(label, inputCard(query, label));
          grid.replaceChildren(...[...cards.values()].map(({ node }) => node));
        }
        return Promise.all(labels.map((label) => cards.get(label).show(marginals[label], densities[label])));
      };
    };
  },
};
