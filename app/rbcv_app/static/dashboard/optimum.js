// Finds the best point on the surface's axes, subject to limits, and says what holds there.

import { json } from "./api.js";
import { marks } from "./band.js";
import { field, select } from "./controls.js";
import { DEFAULT_LEVEL, STATISTICS, toNumber } from "./query.js";
import { badge, caveats, percent, plusMinus, table, titleOf, warnings } from "./readout.js";
import * as state from "./state.js";

const { colour, element, short } = rbcvPlots;
const GOALS = { minimise: "Minimise", maximise: "Maximise" };
const SIDES = { at_most: "at most", at_least: "at least" };
// What a limit may be on: its text, its statistic, and the key of the number that completes it.
const KINDS = {
  ...Object.fromEntries(["mean", "std", "variance"].map((name) => [name, [STATISTICS[name], name]])),
  above: ["Probability above", "probability", "above"],
  below: ["Probability below", "probability", "below"],
  quantile: [STATISTICS.quantile, "quantile", "level"],
  cvar: [STATISTICS.cvar, "cvar", "level"],
};
const KEYS = ["output", "kind", "number", "side", "limit"];
const MOST_LIMITS = 16;

const count = () => Math.min(Math.max(Number.parseInt(state.get("limits")) || 0, 0), MOST_LIMITS);
const kindOf = (i) => state.choice(`limit${i}.kind`, Object.keys(KINDS));
const sideOf = (i) => state.choice(`limit${i}.side`, Object.keys(SIDES));

function constraint(query, i) {
  const [, statistic, key] = KINDS[kindOf(i)];
  const typed = (name, label, otherwise = "") => {
    const value = toNumber(label, state.get(`limit${i}.${name}`) || otherwise);
    if (value === undefined) throw new Error(`${label}: give a number.`);
    return value;
  };
  const number = key && (key === "level" ? typed("number", `Level ${i + 1}`, DEFAULT_LEVEL) : typed("number", `Threshold ${i + 1}`));
  return { output: state.choice(`limit${i}.output`, query.outputs), statistic, ...(key && { [key]: number }), [sideOf(i)]: typed("limit", `Limit ${i + 1}`) };
}

function limitRow(query, i, edited, removed) {
  const [key, number] = [(name) => `limit${i}.${name}`, KINDS[kindOf(i)][2]];
  const typed = (label, name, placeholder) =>
    field(label, element("input", { type: "text", id: key(name), autocomplete: "off", placeholder, value: state.get(key(name)), change: ({ target }) => (state.set(key(name), target.value), edited()) }));
  return element(
    "div",
    { class: "fields", role: "group", "aria-label": `Constraint ${i + 1}` },
    select("Subject to", key("output"), query.outputs.map((name) => [name, query.label(name)]), state.choice(key("output"), query.outputs), edited),
    select("Its", key("kind"), Object.entries(KINDS).map(([name, [title]]) => [name, title]), kindOf(i), () => edited(true)),
    number && (number === "level" ? typed(`Level ${i + 1}`, "number", DEFAULT_LEVEL) : typed(`Threshold ${i + 1}`, "number")),
    select("Being", key("side"), Object.entries(SIDES), sideOf(i), edited),
    typed(`Limit ${i + 1}`, "limit"),
    element("button", { type: "button", click: removed }, "Remove"),
  );
}

function describe(found, go) {
  const answers = [found.objective, ...found.constraints];
  const row = (answer) => {
    const side = Object.keys(SIDES).find((name) => typeof answer[name] === "number");
    return [titleOf(answer), plusMinus(answer), side ? `${SIDES[side]} ${answer[side]}: ${answer.met ? "met" : "NOT MET"}` : found.sense];
  };
  const place = found.over.map((name) => `${name} = ${[found.parameters[name]].flat().map((value) => short(value, 6)).join(", ")}`);
  const emulated = found.objective.guarantee === "emulated";
  // Not a bare "Certified", which could be read as a claim about the optimum.
  const status = found.certified && found.feasible ? element("span", { class: "badge good" }, emulated ? "≈ Intervals emulated" : "✓ Intervals certified") : badge(false, false, found.objective.guarantee, found.certified ? "Not feasible" : undefined);
  const cost = `The intervals are at ${percent(found.objective.interval.confidence)} confidence, from ${emulated ? "the emulator" : "fresh draws"}, after ${found.evaluations} points were tried.`;
  return [
    element("div", { class: "row" }, element("h3", {}, `${found.feasible ? "Best found" : "Nearest found"}: ${place.join("; ")}`), status),
    table(["Statistic", "Value", "Aim"], answers.map(row)),
    element("p", { class: "muted" }, `${found.note} ${cost}`),
    ...warnings(found.warnings),
    ...answers.flatMap((answer) => [...caveats(answer), ...warnings(answer.warnings)]),
    element("div", {}, element("button", { type: "button", click: go }, "Move the sliders there")),
  ];
}

/** The star at an optimum, on a curve or a map. It may lie on the plot's edge. */
export function optimumTrace({ over, parameters, objective, feasible }) {
  const [x, y = objective.estimate] = over.map((name) => parameters[name]);
  const marker = { symbol: "star", size: 20, color: feasible ? "#ffd23f" : colour("bad"), line: { color: "#17202c", width: 1.5 } };
  return { ...marks(feasible ? "best found" : "not feasible", [x], [y], marker), cliponaxis: false };
}

/** Returns the card, and a function that gives the optimum of the present settings if it is known, with its request. */
export function mountOptimum(query, axes, { changed, moved }) {
  const goal = () => state.choice("goal", Object.keys(GOALS));
  function request() {
    const { confidence, ...own } = query.options(query.statistic);
    const body = {
      [goal()]: { ...own, statistic: query.statistic, ...query.levels },
      over: axes(),
      parameters: Object.fromEntries(Object.entries(query.parameters).filter(([name]) => !axes().includes(name))),
      subject_to: Array.from({ length: count() }, (_, i) => constraint(query, i)),
      confidence,
    };
    return { path: `${query.path}/optimum`, body };
  }

  let known; // the last search: its request, and what came of it
  const [rows, outcome] = [element("div", { class: "stack" }), element("div", { class: "stack", id: "optimum", "aria-live": "polite" })];
  const complain = (error) => outcome.replaceChildren(element("p", { class: "alert bad", role: "alert" }, error.message));
  function current() {
    try {
      if (known && JSON.stringify(known.asked) === JSON.stringify(request())) return known.found && known;
    } catch {} // A limit is being typed.
    // A result that does not belong to the settings on the screen must not stay in sight.
    if (known) outcome.replaceChildren();
    known = undefined;
  }
  function go() {
    for (const name of known.found.over) state.set(`p.${name}`, String(known.found.parameters[name]));
    moved();
  }
  async function find() {
    const search = {};
    try {
      known = Object.assign(search, { asked: request() });
      outcome.replaceChildren(element("p", { class: "muted" }, "Searching…"));
      button.disabled = true;
      search.found = await json(search.asked);
      if (current() === search) outcome.replaceChildren(...describe(search.found, go));
      changed();
    } catch (error) {
      if (!search.asked || known === search) complain(error);
    }
    button.disabled = false;
  }
  function edited(reshaped) {
    const focused = document.activeElement?.id;
    if (reshaped) rows.replaceChildren(...Array.from({ length: count() }, (_, i) => limitRow(query, i, edited, () => remove(i))));
    if (focused) document.getElementById(focused)?.focus();
    [rows.hidden, add.disabled] = [!count(), count() === MOST_LIMITS];
    if (known) changed();
  }
  function remove(gone) {
    for (let i = gone; i < count(); i++) for (const key of KEYS) state.set(`limit${i}.${key}`, state.get(`limit${i + 1}.${key}`));
    for (const key of KEYS) state.remove(`limit${count() - 1}.${key}`);
    state.set("limits", count() - 1);
    edited(true);
  }
  const add = element("button", { type: "button", click: () => (state.set("limits", count() + 1), edited(true)) }, "Add a constraint");
  const button = element("button", { type: "button", class: "primary", click: find }, "Find the optimum");
  const actions = element("div", { class: "fields" }, select("Goal for this surface", "goal", Object.entries(GOALS), goal(), edited), add, button);
  edited(true);
  return { card: element("section", { class: "card" }, element("h2", {}, "Optimum"), actions, rows, outcome), current };
}
