// The tail probability with its band, over the density; and a threshold to drag, with its own certified probability.

import { download, json } from "./api.js";
import { bandTraces, marks, showBand } from "./band.js";
import { field, select } from "./controls.js";
import { fromShare, toNumber, toShare } from "./query.js";
import { showAnswer, titleOf } from "./readout.js";
import * as state from "./state.js";

const { axis, colour, draw, element, line, short } = rbcvPlots;
const SIDES = ["above", "below"];
const STEPS = 200;
const FIRST_TAIL = 0.01; // Until the threshold is moved, it follows the curve at this probability.
const WIDE = 300; // Positive values that span a larger ratio get a log axis.

/** The range of the horizontal axis, in the form of a parameter's. */
function spanOf({ values }) {
  const [min, max] = [values[0], values.at(-1)];
  if (min > 0 && max / min > WIDE) return { min: min / 1.1, max: max * 1.1, scale: "log" };
  const margin = 0.02 * (max - min) || Math.abs(min) || 1;
  return { min: min - margin, max: max + margin, scale: "linear" };
}

/** P(y > v), or P(y <= v), with its band. */
function tailOf(curve, side) {
  const rest = (shares) => shares.map((share) => 1 - share);
  return side === "below" ? curve : { ...curve, estimate: rest(curve.estimate), lower: rest(curve.upper), upper: rest(curve.lower) };
}

/** Halfway to the next value, so that it lies on no atom. */
function firstThreshold(curve, side) {
  const { values, estimate } = tailOf(curve, side);
  const inner = side === "above" ? estimate.findLastIndex((p) => p > FIRST_TAIL) : estimate.findLastIndex((p) => p < FIRST_TAIL);
  const [i, span] = [Math.max(inner, 0), spanOf(curve)];
  return fromShare(span, toShare(span, (values[i] + (values[i + 1] ?? values[i])) / 2), STEPS);
}

function tracesOf(curve, side, floor) {
  const { values, density } = curve;
  const tail = tailOf(curve, side);
  // A log axis has no place for zero.
  const lifted = Object.fromEntries(["estimate", "lower", "upper"].map((key) => [key, tail[key].map((p) => Math.max(p, floor / 10))]));
  const under = { ...line("density", values, density, "third"), yaxis: "y2", fill: "tozeroy", fillcolor: `${colour("third")}30`, hoverinfo: "skip" };
  return [...bandTraces(values, { ...tail, ...lifted }), under].filter((trace) => trace.x.length);
}

const rule = (x) => [{ type: "line", x0: x, x1: x, yref: "paper", y0: 0, y1: 1, layer: "below", line: { color: colour("second"), width: 3 } }];

/** Calls `move` with the share of the horizontal axis while a pointer is down, and `drop` when it is lifted. */
function onDrag(plot, move, drop, cancel) {
  let held = false;
  function follow({ clientX }) {
    const area = plot.querySelector(".nsewdrag").getBoundingClientRect();
    move((clientX - area.left) / area.width);
  }
  plot.addEventListener("pointerdown", (event) => {
    held = event.button === 0 && event.target.matches(".nsewdrag");
    if (!held) return;
    plot.setPointerCapture(event.pointerId);
    follow(event);
  });
  plot.addEventListener("pointermove", (event) => held && follow(event));
  plot.addEventListener("pointerup", () => held && ((held = false), drop()));
  // The browser took the touch, to scroll the page.
  plot.addEventListener("pointercancel", () => held && ((held = false), cancel()));
}

export const distributionView = {
  title: "Distribution",
  uses: ["output", "tails", "parameters", "accuracy"],
  delay: 120,

  mount(parent, query, { changed, failed }) {
    const side = () => state.choice("side", SIDES);
    const request = (options) => query.ask("distribution", { ...query.options("probability"), ...options });
    const save = () => download(request({ format: "csv" }), `${query.info.name}-distribution.csv`).catch(failed);
    const [heading, notes] = [element("div", { class: "row result" }), element("div", { class: "stack result" })];
    const plot = element("div", { class: "plot tall result draggable", role: "img" });
    const slider = element("input", { type: "range", class: "result", min: 0, max: STEPS, "aria-label": "Threshold slider" });
    const box = element("input", { type: "text", id: "threshold", autocomplete: "off" });
    const pickers = element(
      "div",
      { class: "fields" },
      select("Probability of a value", "side", SIDES.map((name) => [name, name]), side(), changed),
      field("Threshold", box),
      element("button", { type: "button", click: save }, "Download CSV"),
    );
    const reading = element("section", { class: "card result", "aria-live": "polite" });
    parent.append(element("section", { class: "card" }, heading, plot, slider, pickers, notes), reading);

    let span, pointed; // the horizontal axis, and the threshold while it is being moved
    function show(value) {
      box.value = value;
      slider.value = STEPS * (toShare(span, value) || 0);
      slider.setAttribute("aria-valuetext", value);
    }
    function point(share) {
      if (!span) return;
      show((pointed = fromShare(span, share, STEPS)));
      parent.setAttribute("aria-busy", true);
      Plotly.relayout(plot, { shapes: rule(pointed) });
    }
    function settle(value) {
      pointed = undefined;
      if (value !== undefined) state.set("threshold", value);
      changed();
    }
    onDrag(plot, point, () => settle(pointed), settle);
    slider.addEventListener("input", () => point(slider.value / STEPS));
    slider.addEventListener("change", () => settle(pointed));
    box.addEventListener("change", () => settle(box.value));

    let known = {};
    return async (announce) => {
      const [asked, chosen, typed, { unit }] = [announce(request()), side(), toNumber("Threshold", state.get("threshold")), query.about];
      // Moving the threshold does not change the curve.
      if (known.key !== JSON.stringify(asked)) known = { key: JSON.stringify(asked), reply: json(asked) };
      known.reply.catch(() => (known = {}));
      const curve = await known.reply;
      const threshold = typed ?? firstThreshold(curve, chosen);
      const answer = await json(query.ask("expectation", { ...query.options("probability"), statistic: "probability", [chosen]: threshold }));
      return () => {
        span = spanOf(curve);
        show(pointed ?? threshold);
        const moves = Object.entries(curve.estimated_model_error ?? {}).filter(([, size]) => size);
        const sideways = moves.map(([source, size]) => ` The ${source} error may move the curve sideways by about ${`${short(size)} ${unit ?? ""}`.trim()}.`);
        const hint = threshold >= span.min && threshold <= span.max ? "Drag the line to move the threshold." : "The threshold lies off the plot: press on the plot to bring it back.";
        showBand(heading, notes, curve, `Distribution of ${curve.output}`, "values", `${hint}${sideways.join("")}`);
        showAnswer(reading, answer, titleOf(answer), "", "confidence interval");

        const smallest = Math.min(...tailOf(curve, chosen).estimate.filter((p) => p > 0), 0.1);
        const floor = 10 ** Math.floor(Math.log10(smallest));
        const here = marks("threshold", [threshold], [Math.max(answer.estimate, floor)], { size: 13, color: colour("card"), line: { color: colour("second"), width: 3 } });
        const leftwards = toShare(span, threshold) > 0.7;
        const corner = `${leftwards === (chosen === "below") ? "top" : "bottom"} ${leftwards ? "left" : "right"}`; // off the curve
        const label = { mode: "markers+text", text: [` ${short(answer.estimate, 3)} `], textposition: corner, textfont: { color: colour("ink"), size: 14 } };
        const range = [span.min, span.max].map((end) => (span.scale === "log" ? Math.log10(end) : end));
        const tail = `P(${curve.output} ${chosen === "above" ? ">" : "≤"} value)`;
        plot.setAttribute("aria-label", `${tail} on a log scale, over the density of ${curve.output}`);
        return draw(
          plot,
          [...tracesOf(curve, chosen, floor), { ...here, ...label }],
          axis(query.label(curve.output), { type: span.scale, range, anchor: "y2", fixedrange: true }),
          axis(tail, { type: "log", range: [Math.log10(floor) - 0.2, 0.6], domain: [0.32, 1], fixedrange: true, ...(floor >= 1e-8 && { dtick: 1 }) }),
          { yaxis2: axis("density", { domain: [0, 0.26], rangemode: "tozero", nticks: 4, fixedrange: true }), shapes: rule(pointed ?? threshold), hovermode: "x", showlegend: true },
        );
      };
    };
  },
};
