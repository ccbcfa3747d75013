"use strict";

(() => {
  const { axis, buildFacts, convergenceCards, draw, duration, element, line, onThemeChange, plotCard, short } = rbcvPlots;
  const { info, costs } = JSON.parse(document.getElementById("data").textContent);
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
  const unmeasured = Object.keys(info.outputs).length - costs.filter((cost) => cost.label.startsWith("mean of")).length;
  if (unmeasured) main.append(element("p", { class: "card muted" }, `The costs of the other ${unmeasured} outputs were not measured.`));
  const paint = () => painters.forEach((painter) => painter());
  paint();
  onThemeChange(paint);
})();
