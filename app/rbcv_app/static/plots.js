// Plots and page parts that the dashboard and the report share. A classic script, so the report can inline it.
"use strict";

const rbcvPlots = (() => {
  const MOST_BANKS = 12; // More plots make a page slow, and nobody reads them.

  const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

  // Plotly reads some markup in its labels, so users' text is escaped for it.
  const text = (value) => String(value).replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");

  /** An element. Children that are strings become text, never markup. */
  function element(tag, attributes = {}, ...children) {
    const node = document.createElement(tag);
    for (const [name, value] of Object.entries(attributes)) {
      if (typeof value === "function") node.addEventListener(name, value);
      else if (value !== false && value !== undefined) node.setAttribute(name, value === true ? "" : value);
    }
    node.append(...children.flat(2).filter((child) => child !== null && child !== undefined && child !== false));
    return node;
  }

  /** A number to a few digits, in the shorter of the two notations. */
  function short(value, digits = 2) {
    const size = Math.abs(value);
    if (size !== 0 && (size < 1e-3 || size >= 1e5)) return value.toExponential(digits - 1).replace("e+", "e");
    return String(Number(value.toPrecision(digits)));
  }

  function duration(seconds) {
    if (seconds >= 1) return `${short(seconds, 3)} s`;
    return seconds >= 1e-3 ? `${short(seconds * 1e3)} ms` : `${short(seconds * 1e6)} µs`;
  }

  function facts(entries) {
    const items = entries.filter(Boolean).map(([name, value]) => [element("dt", {}, name), element("dd", {}, String(value))]);
    return element("dl", { class: "facts" }, items.map((pair) => element("div", {}, pair)));
  }

  function axis(title, more = {}) {
    return {
      title: { text: text(title), standoff: 8 },
      gridcolor: colour("line"),
      linecolor: colour("line"),
      zeroline: false,
      automargin: true,
      exponentformat: "power",
      ...more,
    };
  }

  function draw(node, traces, xaxis, yaxis, more = {}) {
    const layout = {
      xaxis,
      yaxis,
      margin: { l: 10, r: 10, t: 10, b: 10 },
      paper_bgcolor: "rgba(0,0,0,0)",
      plot_bgcolor: "rgba(0,0,0,0)",
      font: { color: colour("muted"), family: getComputedStyle(document.body).fontFamily, size: 12 },
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
      dragmode: false,
      ...more,
    };
    return Plotly.react(node, traces, layout, { displayModeBar: false, responsive: true });
  }

  function line(name, x, y, shade, more = {}) {
    return { name: text(name), x, y, type: "scatter", mode: "lines", line: { color: colour(shade), width: 2, ...more } };
  }

  // A logarithmic axis has no place for zero.
  const curve = (name, values, shade, more) =>
    line(name, values.map((_, i) => i), values.map((value) => (value > 0 ? value : null)), shade, more);
  const counting = (length) => ({ tickformat: "d", dtick: Math.max(1, Math.ceil(length / 10)) });

  /** A card with a plot in it. `paint` gets the plot's node once the card is on the page. */
  function plotCard(parent, title, caption, paint) {
    const node = element("div", { class: "plot", role: "img", "aria-label": `${title}. ${caption}` });
    const card = element("section", { class: "card" }, element("h2", {}, title), node, element("p", { class: "muted" }, caption));
    parent.append(card);
    return () => paint(node);
  }

  function basisPlot(node, basis) {
    const last = basis.training.length - 1;
    const traces = [
      curve("training", basis.training, "accent"),
      curve("fresh", basis.fresh, "second", { dash: "dash" }),
      line("tolerance", [0, last], [basis.tolerance, basis.tolerance], "muted", { dash: "dot", width: 1 }),
    ];
    return draw(node, traces, axis("basis size", counting(last)), axis("largest error bound", { type: "log" }));
  }

  function bankPlot(node, bank) {
    const shades = { largest: "second", mean: "accent", smallest: "third" };
    const traces = Object.entries(shades).flatMap(([kind, shade]) => [
      curve(kind, bank.training[kind], shade),
      { ...curve(`${kind}, fresh`, bank.fresh[kind], shade, { dash: "dash" }), showlegend: false },
    ]);
    return draw(node, traces, axis("controls", counting(bank.controls)), axis("residual variance", { type: "log" }));
  }

  function emulatorPlot(node, { fitted_runs: runs, errors }) {
    const shades = ["accent", "second", "third"];
    const dashes = ["solid", "dash", "dot", "dashdot"];
    const traces = Object.entries(errors).slice(0, MOST_BANKS).map(([output, values], i) => ({
      ...curve(output, values, shades[i % 3], { dash: dashes[Math.floor(i / 3)] }),
      x: runs,
      mode: "lines+markers",
    }));
    return draw(node, traces, axis("runs fitted", { type: "log", tickvals: runs }), axis("error / spread", { type: "log" }), { showlegend: true });
  }

  /** Outputs that share a bank have equal histories. Returns a title and the history for each bank. */
  function distinctBanks(banks) {
    const groups = new Map();
    for (const [output, bank] of Object.entries(banks)) {
      const key = JSON.stringify(bank);
      if (!groups.has(key)) groups.set(key, { bank, outputs: [] });
      groups.get(key).outputs.push(output);
    }
    const named = (outputs) => (outputs.length > 3 ? `${outputs[0]} and ${outputs.length - 1} more` : outputs.join(", "));
    return [...groups.values()].map(({ bank, outputs }) => [`Bank for ${named(outputs)}`, bank]);
  }

  /** Adds a card for each greedy or emulator of a build record. Returns the functions that paint them. */
  function convergenceCards(parent, build) {
    const painters = [];
    if (build.basis) {
      painters.push(plotCard(parent, "Reduced basis", `It ${build.basis.stopped}.`, (node) => basisPlot(node, build.basis)));
    }
    if (build.emulator) {
      const some = Object.keys(build.emulator.errors).length > MOST_BANKS ? ` The first ${MOST_BANKS} outputs are drawn.` : "";
      const caption = `The root mean square error on the held-out runs, over their spread. While it falls, more runs will help.${some}`;
      painters.push(plotCard(parent, "Emulator: error against runs", caption, (node) => emulatorPlot(node, build.emulator)));
    }
    const banks = distinctBanks(build.banks);
    const hidden = banks.splice(MOST_BANKS).length;
    if (build.inference) banks.push(["Bank for posterior means", build.inference]);
    for (const [title, bank] of banks) {
      const caption = `Solid: training queries. Dashed: fresh ones. It ${bank.stopped}.`;
      painters.push(plotCard(parent, title, caption, (node) => bankPlot(node, bank)));
    }
    if (hidden) parent.append(element("p", { class: "card muted" }, `${hidden} more banks are not drawn. The model's build record has them all.`));
    return painters;
  }

  function buildFacts(info) {
    const { build, build: { emulator } } = info;
    return facts([
      ["Kind", info.kind],
      ["Version", info.version],
      ["Built (UTC)", build.created.replace("T", " ").slice(0, 16)],
      ["Build time", duration(build.seconds)],
      ["Seed", build.seed],
      build.unknowns && ["Unknowns", build.unknowns.toLocaleString("en")],
      build.truth_solve_seconds && ["One full solve", duration(build.truth_solve_seconds)],
      emulator && ["Runs fitted", emulator.fitted_runs.at(-1).toLocaleString("en")],
      emulator && ["Runs held out", emulator.held_out_runs.toLocaleString("en")],
      emulator && ["Terms", Math.max(...Object.values(emulator.terms)).toLocaleString("en")],
      emulator && ["Highest confidence", `${Math.floor(1000 * emulator.max_confidence) / 10}%`],
    ]);
  }

  const onThemeChange = (repaint) => matchMedia("(prefers-color-scheme: dark)").addEventListener("change", repaint);

  return { axis, buildFacts, colour, convergenceCards, draw, duration, element, facts, line, onThemeChange, plotCard, short, text };
})();
