// Shows one answer: its digits, its interval, and whether to trust it.

import { STATISTICS } from "./query.js";

const { element, facts, short } = rbcvPlots;
const SHOWN_ENTRIES = 12; // of a vector in a design point

const magnitude = (value) => Math.floor(Math.log10(Math.abs(value)));

/** `value`, down to the place of the second digit of `width`. */
export function digits(value, width, round = Math.round) {
  if (!(width > 0)) return String(value);
  const place = magnitude(width) - 1;
  const rounded = round(value / 10 ** place) * 10 ** place;
  const size = magnitude(Math.max(Math.abs(rounded), width));
  if (size >= -4 && size < 9) return rounded.toFixed(Math.max(0, -place));
  return rounded ? rounded.toExponential(Math.min(Math.max(magnitude(rounded) - place, 0), 16)).replace("e+", "e") : "0";
}

export const reach = ({ estimate, interval }) => Math.max(interval.upper - estimate, estimate - interval.lower);
const roundedUp = (width) => short(Number(digits(width, width, Math.ceil)));
export const plusMinus = (answer) => `${digits(answer.estimate, reach(answer))} ± ${roundedUp(reach(answer))}`;
export const percent = (share) => `${Number((100 * share).toFixed(2))}%`;

/** What a reply estimates, such as "Probability of 1 < y < 2". */
export function titleOf({ statistic, output, above, below, level, tail }) {
  const event = below === null ? `${output} > ${above}` : `${above === null ? "" : `${above} < `}${output} < ${below}`;
  const name = statistic === "cvar" ? `${tail === "lower" ? "Lower" : "Upper"} CVaR` : STATISTICS[statistic];
  return statistic === "probability" ? `${name} of ${event}` : `${name} of ${output}${level ? ` at level ${level}` : ""}`;
}

/** What an engineer reads beside a probability. */
function reliability({ statistic, reliability_index: index, design_point: point, estimated_model_error: model }) {
  if (statistic !== "probability") return [];
  const errors = [["Mesh", model?.mesh], ["Truncation", model?.truncation]].filter(([, size]) => typeof size === "number");
  const entries = (value) => [value].flat().slice(0, SHOWN_ENTRIES).map((entry) => short(entry, Array.isArray(value) ? 3 : 4)).join(", ");
  const inputs = Object.entries(point ?? {}).map(([name, value]) => `${name} = ${Array.isArray(value) ? `[${entries(value)}${value.length > SHOWN_ENTRIES ? ", …" : ""}]` : entries(value)}`);
  const list = facts([
    index !== null && ["Reliability index", index.toFixed(3)],
    ...errors.map(([name, size]) => [`${name} error (estimate)`, short(size)]),
    point && ["Design point: the likeliest inputs on the rarer side", inputs.join("; ")],
  ]);
  if (point) list.lastChild.classList.add("wide");
  return list.children.length ? [list] : [];
}

export function table(headers, rows) {
  const row = (tag) => (cells) => element("tr", {}, cells.map((cell) => element(tag, {}, cell)));
  return element("div", { class: "scrolled" }, element("table", {}, element("thead", {}, row("th")(headers)), element("tbody", {}, rows.map(row("td")))));
}

export function warnings(list) {
  const sentence = (text) => text[0].toUpperCase() + text.slice(1);
  return list.map((text) => element("p", { class: `alert ${text.includes("not certified") ? "bad" : "warn"}` }, sentence(text)));
}

/** What the intervals of an answer or a surface do not cover, in words. */
export function caveats({ unseen_probability: unseen, left_out_probability: leftOut }) {
  const sentences = [
    unseen && `An event with a probability below ${short(unseen, 2)} may have escaped every sample; its effect is not in the interval.`,
    leftOut && `Inputs with a probability of ${short(leftOut, 2)} lie at or beyond a pole, or where the model is undefined, and are left out.`,
  ];
  return sentences.filter(Boolean).map((text) => element("p", { class: "alert warn caveat" }, text));
}

export function badge(certified, converged, guarantee, doubt = "Not certified") {
  if (!certified) return element("span", { class: "badge bad" }, `⚠ ${guarantee === "emulated" ? "Emulated: " : ""}${doubt}`);
  const status = { proved: "✓ Proved", emulated: "≈ Emulated" }[guarantee] ?? "✓ Certified";
  return element("span", { class: `badge ${converged ? "good" : "warn"}` }, converged ? status : `${status}, tolerance not met`);
}

/** Fills a card. The interval's ends are rounded outwards. */
export function showAnswer(card, answer, title, unit, meaning, ...more) {
  const width = reach(answer);
  const { lower, upper, confidence } = answer.interval;
  const ends = `${digits(lower, width, Math.floor)} to ${digits(upper, width, Math.ceil)}`;
  document.getElementById("glance").replaceChildren(element("b", {}, digits(answer.estimate, width)), badge(answer.certified, answer.converged, answer.guarantee));
  card.classList.toggle("uncertified", !answer.certified);
  card.replaceChildren(
    element("div", { class: "row" }, element("h2", {}, title), badge(answer.certified, answer.converged, answer.guarantee)),
    element(
      "p",
      { class: "reading" },
      element("span", { class: "value" }, digits(answer.estimate, width)),
      element("span", { class: "error" }, `± ${roundedUp(width)} ${unit ?? ""}`.trim()),
    ),
    element("p", { class: "muted interval" }, `${percent(confidence)} ${meaning}: ${ends}`),
    ...reliability(answer),
    ...caveats(answer),
    ...warnings(answer.warnings),
    ...more,
  );
}
