"use strict";

(() => {
  const { axis, buildFacts, colour, convergenceCards, draw, duration, element, line, onThemeChange, plotCard, short } = rbcvPlots;
  const { info, costs, predictions } = JSON.parse(document.getElementById("data").textContent);
  const main = document.querySelector("main");

  function section(title) {
    const cards = element("div", { class: "cards" });
    main.append(element("h2", { class: "section" }, title), cards);
    return cards;
  }

  function widthPlot(node, cost) {
    const samples = cost.points.map((point) => point.samples);
    const range = [Math.min(...samples) / 3, Math.max(...samples) * 3];
    const traces = [
      { ...line("rbcv", samples, cost.points.map((point) => point.half_width), "accent"), mode: "lines+markers" },
      line("plain Monte Carlo", range, range.map((count) => cost.plain_half_width / Math.sqrt(count)), "second"),
    ];
    return draw(node, traces, axis("model evaluations", { type: "log", dtick: 1 }), axis("half-width at 95%", { type: "log" }));
  }

  /** Points over the actual values, and the line on which they would lie if the emulator were exact. */
  function heldOutPlot(node, { entry, actual }, title, values, exact) {
    const ends = [Math.min(...actual), Math.max(...actual)];
    const points = { name: "held-out runs", x: actual, y: values, type: "scatter", mode: "markers", marker: { color: colour("accent"), size: 6, opacity: 0.6 } };
    return draw(node, [points, line("exact", ends, ends.map(exact), "second", { width: 1 })], axis(`actual ${entry}`), axis(title));
  }

  function payoffCard(cost) {
    const count = (queries) => (queries === null ? "never" : queries.toLocaleString("en"));
    const head = ["Half-width", "Plain samples", ...Object.keys(cost.sample_seconds).map((name) => `Queries, against the ${name}`)];
    const rows = cost.payoffs.map((payoff) => [short(payoff.half_width), short(payoff.samples), ...payoff.queries.map(count)]);
    const row = (tag) => (cells) => element("tr", {}, cells.map((cell) => element(tag, {}, cell)));
    const prices = Object.entries(cost.sample_seconds).map(([name, seconds]) => `one sample of the ${name} ${duration(seconds)}`);
    const caption =
      `How many queries repay the build's ${duration(info.build.seconds)}, if plain Monte Carlo only had to reach ` +
      `each half-width. One rbcv query takes ${duration(cost.points[0].seconds)}, ${prices.join(", ")}.`;
    return element(
      "section",
      { class: "card" },
      element("h2", {}, "When the build pays for itself"),
      element("table", {}, row("th")(head), rows.map(row("td"))),
      element("p", { class: "muted" }, caption),
    );
  }

  document.title = `${info.name}: rbcv report`;
  const notes = info.build.notes.map((note) => element("p", { class: "muted" }, note));
  main.append(element("header", { class: "card" }, element("h1", {}, info.name), element("p", {}, info.description), buildFacts(info), notes));
  const painters = convergenceCards(section("Convergence"), info.build);
  for (const cost of costs) {
    const cards = section(`Cost: ${cost.label}`);
    const caption = `${cost.query}. The first point is the default query; the others ask for a tighter tolerance.`;
    painters.push(plotCard(cards, "Interval width against cost", caption, (node) => widthPlot(node, cost)));
    cards.append(payoffCard(cost));
  }
  for (const found of predictions) {
    const cards = section(`Held-out runs: ${found.entry}`);
    const errors = found.predicted.map((value, i) => value - found.actual[i]);
    const about = `The emulator was fitted to none of these ${errors.length.toLocaleString("en")} runs. They set the widths of its intervals.`;
    const hint = "These are errors of single runs. In a mean over the inputs, they partly cancel.";
    painters.push(plotCard(cards, "Predicted against actual", about, (node) => heldOutPlot(node, found, "predicted", found.predicted, (value) => value)));
    painters.push(plotCard(cards, "Errors", hint, (node) => heldOutPlot(node, found, "predicted - actual", errors, () => 0)));
  }
  const unmeasured = Object.keys(info.outputs).length - predictions.length - costs.filter((cost) => cost.label.startsWith("mean of")).length;
  if (unmeasured) main.append(element("p", { class: "card muted" }, `The ${predictions.length ? "predictions" : "costs"} of the other ${unmeasured} outputs were not measured.`));
  const paint = () => painters.forEach((painter) => painter());
  paint();
  onThemeChange(paint);
})();
