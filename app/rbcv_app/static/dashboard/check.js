// Checks an emulated estimate or field against a few runs of the real model, which wait for a button.

import { json } from "./api.js";
import { LEVELS } from "./query.js";
import { badge, caveats, plusMinus, table, warnings } from "./readout.js";

const { element } = rbcvPlots;

/** The option that checks the chosen statistic. A tail takes more runs than a moment. */
export const checkRuns = (query) => ({ runs: query.statistic in LEVELS ? 256 : 32 });

/** An answer, or each entry of a field, as an estimate with its interval. */
const entriesOf = (reply) =>
  reply.interval ? [[reply.output, reply]] : reply.estimate.map((estimate, i) => [`${reply.output}[${i}]`, { estimate, interval: { lower: reply.lower[i], upper: reply.upper[i] } }]);

function compare(emulated, real) {
  const before = entriesOf(emulated);
  const rows = entriesOf(real).map(([label, found], i) => {
    const [, guess] = before[i];
    const apart = found.interval.lower > guess.interval.upper || found.interval.upper < guess.interval.lower;
    return [label, plusMinus(guess), plusMinus(found), apart ? "DO NOT OVERLAP" : "overlap"];
  });
  const status = badge(...[real.certified, real.converged].map((flags) => [flags].flat().every(Boolean)), real.guarantee);
  const heading = element("div", { class: "row" }, element("h3", {}, `From ${real.samples.toLocaleString("en")} runs at these parameters`), status);
  return [heading, table(["Output", "Emulated", "With runs", "The intervals"], rows), ...caveats(real), ...warnings(real.warnings)];
}

/**
 * Adds a card to `parent` if the model has an emulator. Returns a function that takes the reply on the screen, and the
 * request that checks it.
 */
export function mountCheck(parent, query) {
  if (!query.emulator) return () => {};
  let current;
  const outcome = element("div", { class: "stack", id: "check", "aria-live": "polite" });
  async function check() {
    const asked = current;
    button.disabled = true;
    outcome.replaceChildren(element("p", { class: "muted" }, "Running the real model…"));
    const refused = (error) => [element("p", { class: "alert bad", role: "alert" }, `Not checked. ${error.message}`)];
    const parts = await json(asked.request).then((real) => compare(asked.reply, real), refused);
    if (asked === current) outcome.replaceChildren(...parts);
    button.disabled = false;
  }
  const button = element("button", { type: "button", click: check });
  const about = element("span", { class: "muted" }, "Runs of the real model give an ordinary interval at these very parameters.");
  const card = element("section", { class: "card result", hidden: true }, element("div", { class: "row" }, about, button), outcome);
  parent.append(card);
  return (reply, request) => {
    card.hidden = false;
    button.textContent = `Check with ${checkRuns(query).runs} runs`;
    if (JSON.stringify(request) === JSON.stringify(current?.request)) return;
    // A result that does not belong to the settings on the screen must not stay in sight.
    current = { reply, request };
    outcome.replaceChildren();
  };
}
