// A curve with its band, or a contour map. A click moves the parameters there.

import { download, json } from "./api.js";
import { bandTraces, doubted, marks, showBand } from "./band.js";
import { select } from "./controls.js";
import { mountOptimum, optimumTrace } from "./optimum.js";
import { fromShare } from "./query.js";
import { showAnswer, titleOf } from "./readout.js";
import * as state from "./state.js";

const { axis, colour, draw, element } = rbcvPlots;
const ROUGH = { rel_tol: 0.05, abs_tol: 0.005 }; // As much of a probability as the plot shows; it makes the search thrifty.

const transposed = (rows) => rows[0].map((_, j) => rows.map((row) => row[j]));
const here = (x, y) => marks("this query", [x], [y], { size: 12, color: colour("card"), line: { color: colour("ink"), width: 3 } });

const curveTraces = (surface, answer, [name]) => [...bandTraces(surface.axes[name], surface), here([answer.parameters[name]].flat()[0], answer.estimate)];

function mapTraces(surface, answer, names) {
  const [x, y] = names.map((name) => surface.axes[name]);
  const contour = {
    type: "contour",
    x,
    y,
    z: transposed(surface.estimate),
    colorscale: "Viridis",
    ncontours: 36,
    line: { width: 0.5, color: "rgba(255,255,255,0.45)" },
    colorbar: { thickness: 12, outlinewidth: 0, exponentformat: "power" },
    hovertemplate: "%{x:.4g}, %{y:.4g}: %{z:.7g}<extra></extra>",
  };
  const failed = x.flatMap((a, i) => y.filter((_, j) => !surface.certified[i][j]).map((b) => [a, b]));
  return [contour, doubted(failed), here(...names.map((name) => [answer.parameters[name]].flat()[0]))];
}

/**
 * Calls `pick` with the shares of the two axes at a click or tap. plotly's own click event needs a hovered point,
 * and so is lost when the button goes down just after a move.
 */
function onPick(plot, pick) {
  let pressed;
  plot.addEventListener("pointerdown", (event) => {
    pressed = event.button === 0 && event.target.matches(".nsewdrag") && event;
    // Without the capture, the release would go to the cover that plotly lays over the page.
    if (pressed) event.target.setPointerCapture(event.pointerId);
  });
  plot.addEventListener("pointerup", ({ clientX, clientY }) => {
    const clicked = pressed && Math.hypot(clientX - pressed.clientX, clientY - pressed.clientY) < 12;
    pressed = false;
    if (!clicked) return;
    const area = plot.querySelector(".nsewdrag").getBoundingClientRect();
    pick([(clientX - area.left) / area.width, (area.bottom - clientY) / area.height]);
  });
}

export const surfaceView = {
  title: "Surface",
  uses: ["output", "statistic", "parameters", "accuracy"],
  delay: 120,

  mount(parent, query, { changed, moved, failed }) {
    const names = query.free;
    if (!names.length) {
      parent.append(element("p", { class: "card" }, "This model has no parameters that vary, so it has no response surface."));
      return async (announce) => (announce({ path: query.path }), () => {});
    }
    const chosen = () => [...new Set([state.choice("x", names), state.choice("y", ["", ...names], query.dear ? "" : (names[1] ?? ""))])].filter(Boolean);
    const request = (options) => {
      const count = (query.dear ? [9, 5] : query.slow ? [33, 9] : [41, 24])[chosen().length - 1];
      const rough = query.statistic === "probability" && !query.accuracy.rel_tol && state.get("guarantee") !== "proved" && ROUGH;
      return query.request("surface", { ...query.band, ...rough, ...options }, Object.fromEntries(chosen().map((name) => [name, count])));
    };
    const options = names.map((name) => [name, name]);
    const save = () => download(request({ format: "csv" }), `${query.info.name}-surface.csv`).catch(failed);
    const pickers = element(
      "div",
      { class: "fields" },
      select("Horizontal axis", "x", options, chosen()[0], changed),
      select("Vertical axis", "y", [["", "none: a curve"], ...options], chosen()[1] ?? "", changed),
      element("button", { type: "button", click: save }, "Download CSV"),
    );
    const [heading, notes] = [element("div", { class: "row result" }), element("div", { class: "stack result" })];
    const plot = element("div", { class: "plot tall result", role: "img" });
    const reading = element("section", { class: "card result", "aria-live": "polite" });
    const optimum = mountOptimum(query, chosen, { changed, moved });
    parent.append(element("section", { class: "card" }, pickers, heading, plot, notes), optimum.card, reading);

    // The axes span the parameters' ranges.
    onPick(plot, (shares) => {
      chosen().forEach((name, i) => state.set(`p.${name}`, fromShare(query.info.parameters[name], shares[i], 200)));
      moved();
    });

    let known = {};
    return async (announce) => {
      const [axes, asked, { unit }] = [chosen(), announce(request()), query];
      const best = optimum.current();
      if (best) announce(best.asked);
      // Moving along an axis changes only the marker.
      if (known.key !== JSON.stringify(asked)) known = { key: JSON.stringify(asked), reply: json(asked) };
      known.reply.catch(() => (known = {}));
      const [surface, answer] = await Promise.all([known.reply, json(query.request("expectation"))]);
      return async () => {
        const title = titleOf(surface);
        showBand(heading, notes, surface, title, "points", "Click the plot to query a point.");
        const place = axes.map((name) => `${name} = ${answer.parameters[name]}`).join(", ");
        showAnswer(reading, answer, `At ${place}`, unit, "confidence interval");

        const along = (name) => {
          const p = query.info.parameters[name];
          const range = [p.min, p.max].map((end) => (p.scale === "log" ? Math.log10(end) : end));
          return axis(query.label(name), { type: p.scale, range, ...(p.scale === "log" && p.max / p.min <= 1e3 && { dtick: "D2", tickformat: "~g" }) });
        };
        const flat = axes.length === 1;
        const traces = (flat ? curveTraces : mapTraces)(surface, answer, axes).filter((trace) => trace.x.length);
        // An axis gives all entries of a vector one value, and the search does not: its point is not on the surface.
        if (best && axes.every((name) => query.info.parameters[name].size === 1)) traces.push(optimumTrace(best.found));
        plot.setAttribute("aria-label", `${title} against ${axes.join(" and ")}`);
        const vertical = flat ? axis(unit ? `${title} (${unit})` : title) : along(axes[1]);
        await draw(plot, traces, along(axes[0]), vertical, { hovermode: flat ? "x" : "closest", showlegend: true });
      };
    };
  },
};
