// What surfaces and fields share: many estimates under one band.

import { badge, caveats, percent, warnings } from "./readout.js";

const { colour, element, line, short } = rbcvPlots;

export const marks = (name, x, y, marker) => ({ name, x, y, type: "scatter", mode: "markers", marker, hoverinfo: "skip" });
export const doubted = (points) => marks("not certified", points.map(([x]) => x), points.map(([, y]) => y), { symbol: "x", size: 9, color: colour("bad") });

/** A curve over `x` with its band, and a mark where it is not certified. */
export function bandTraces(x, { estimate, lower, upper, certified }) {
  const edge = (y, more) => ({ ...line("band", x, y, "accent", { width: 0 }), hoverinfo: "skip", ...more });
  return [
    edge(lower, { showlegend: false }),
    edge(upper, { fill: "tonexty", fillcolor: `${colour("accent")}44` }),
    { ...line("estimate", x, estimate, "accent"), hovertemplate: "%{x:.4g}: %{y:.7g}<extra></extra>" },
    doubted(x.map((value, i) => [value, estimate[i]]).filter((_, i) => !certified[i])),
  ];
}

/** Fills the heading and the notes of a reply with many intervals. `places` says what its estimates are of. */
export function showBand(heading, notes, found, title, places, hint) {
  const [lower, upper, certified, converged] = ["lower", "upper", "certified", "converged"].map((key) => found[key].flat());
  const doubts = certified.filter((good) => !good).length;
  const widest = Math.max(...upper.map((value, i) => (value - lower[i]) / 2));
  const status = badge(!doubts, converged.every(Boolean), found.guarantee, `${doubts} of ${certified.length} not certified`);
  heading.replaceChildren(element("h2", {}, title), status);
  const promise = found.simultaneous === false ? `Each of the ${certified.length} ${places} has its own interval` : `One band holds at all ${certified.length} ${places}`;
  const unchecked = found.guarantee === "emulated" && doubts === certified.length;
  const band = unchecked ? "The band leaves out the emulator's own error." : `${promise} with ${percent(found.confidence)} confidence; its half-width is at most ${short(widest)}.`;
  notes.replaceChildren(element("p", { class: "muted" }, `${band} ${hint}`), ...caveats(found), ...warnings(found.warnings));
}
