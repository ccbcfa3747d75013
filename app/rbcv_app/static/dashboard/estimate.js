// The estimate at one point, its error budget and its cost; or the field of an array output.

import { json } from "./api.js";
import { checkRuns, mountCheck } from "./check.js";
import { mountField } from "./field.js";
import { reach, showAnswer, titleOf } from "./readout.js";

const { element, facts, short } = rbcvPlots;
const NORMAL_QUANTILES = { 0.9: 1.6449, 0.95: 1.96, 0.99: 2.5758, 0.999: 3.2905 };

function budgetBars({ error_budget: budget, estimated_model_error: model, guarantee }) {
  const inside = [["Sampling", budget.sampling], ["Bank", budget.bank], [guarantee === "emulated" ? "Emulator" : "Surrogate", budget.surrogate]];
  const outside = [["Mesh", model?.mesh], ["Truncation", model?.truncation]].filter(([, size]) => typeof size === "number");
  const logs = [...inside, ...outside].filter(([, size]) => size > 0).map(([, size]) => Math.log10(size));
  const [low, high] = [Math.min(...logs) - 1, Math.max(...logs)];
  const bar = (kind) => ([name, size]) => [
    element("span", {}, name),
    element("div", { class: `track ${kind}` }, element("div", { style: `width: ${size > 0 ? (100 * (Math.log10(size) - low)) / (high - low) : 0}%` })),
    element("span", { class: "amount", "data-part": name.toLowerCase() }, short(size)),
  ];
  const heading = (text) => element("span", { class: "group muted" }, text);
  return element(
    "div",
    { class: "bars" },
    heading("In the interval"),
    inside.flatMap(bar("")),
    outside.length > 0 && heading("Not in the interval: estimates of the model's own error"),
    outside.flatMap(bar("estimated")),
  );
}

function costFacts(answer, spread, emulator) {
  if (emulator) return facts([["Model runs", 0], ["Method", "Emulator"], ["Runs of the build", (emulator.fitted_runs.at(-1) + emulator.held_out_runs).toLocaleString("en")]]);
  const plain = spread && ((NORMAL_QUANTILES[answer.interval.confidence] * spread.estimate) / reach(answer)) ** 2;
  return facts([
    ["Model evaluations", answer.samples.toLocaleString("en")],
    ["Method", answer.method === "bank" ? `${answer.controls} control${answer.controls === 1 ? "" : "s"}` : "Direct sampling"],
    plain >= 1 && Number.isFinite(plain) ? ["Plain Monte Carlo needs", short(plain)] : null,
    plain >= 1 && Number.isFinite(plain) ? ["Gain over it", `${short(plain / answer.samples)} ×`] : ["Variance reduction", `${short(answer.variance_reduction)} ×`],
    answer.basis_size && ["Reduced basis", `${answer.basis_size} vectors`],
  ]);
}

function mountScalar(parent, query) {
  const [reading, budget, cost] = [0, 1, 2].map(() => element("section", { class: "card result" }));
  reading.setAttribute("aria-live", "polite");
  parent.append(reading);
  const offerCheck = mountCheck(parent, query);
  parent.append(element("div", { class: "cards" }, budget, cost));

  return async (announce) => {
    const request = announce(query.request("expectation"));
    const checking = query.request("expectation", checkRuns(query));
    const { unit, about: { description } } = query;
    // The gain over plain sampling needs the output's spread, which may overflow where the mean does not.
    const compared = query.statistic === "mean" && !query.dear && !query.emulator;
    const rough = { statistic: "std", rel_tol: 1, guarantee: "calibrated" };
    const [answer, spread] = await Promise.all([json(request), compared && json(query.request("expectation", rough)).catch(() => null)]);
    return () => {
      const about = element("p", { class: "muted" }, description);
      showAnswer(reading, answer, titleOf(answer), unit, "confidence interval", about);
      offerCheck(answer, checking);
      budget.replaceChildren(element("h2", {}, "Error budget"), budgetBars(answer), element("p", { class: "muted" }, "Bars are on a log scale."));
      cost.replaceChildren(element("h2", {}, "Cost"), costFacts(answer, spread, query.emulator));
    };
  };
}

export const estimateView = {
  title: "Estimate",
  uses: ["output", "statistic", "arrays", "parameters", "accuracy"],

  mount(parent, query, events) {
    let mounted = {};
    return (announce) => {
      const mount = query.array ? mountField : mountScalar;
      if (mounted.mount !== mount) {
        parent.querySelectorAll(".js-plotly-plot").forEach((plot) => Plotly.purge(plot));
        parent.replaceChildren();
        mounted = { mount, update: mount(parent, query, events) };
      }
      return mounted.update(announce);
    };
  },
};
