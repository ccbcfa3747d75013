// Shows one answer: its digits, its interval, and whether to trust it.

const { element, short } = rbcvPlots;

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
export const percent = (share) => `${Number((100 * share).toFixed(2))}%`;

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
  if (!certified) return element("span", { class: "badge bad" }, `⚠ ${doubt}`);
  const status = guarantee === "proved" ? "✓ Proved" : "✓ Certified";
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
      element("span", { class: "error" }, `± ${short(Number(digits(width, width, Math.ceil)))} ${unit ?? ""}`.trim()),
    ),
    element("p", { class: "muted interval" }, `${percent(confidence)} ${meaning}: ${ends}`),
    ...caveats(answer),
    ...warnings(answer.warnings),
    ...more,
  );
}
