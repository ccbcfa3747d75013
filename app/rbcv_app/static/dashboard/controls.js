// The form controls, made from the catalogue.

import { DEFAULT_LEVEL, fromShare, GUARANTEES, LEVELS, parse, STATISTICS, TAILS, TOLERANCES, toShare } from "./query.js";
import * as state from "./state.js";

const { element, short } = rbcvPlots;
const STEPS = 200;

export const field = (label, control) => element("label", { class: "field" }, label, control);

/** A list bound to a key of the state. `options` are [value, text] pairs. */
export function select(label, key, options, current, changed) {
  const onChange = (event) => {
    state.set(key, event.target.value);
    changed();
  };
  const items = options.map(([value, text]) => element("option", { value, selected: value === current }, text));
  return field(label, element("select", { id: key, change: onChange }, items));
}

/** The fields that go with a probability, a quantile or a CVaR. */
function levelControls(query, changed) {
  const typed = (label, key, placeholder) =>
    field(label, element("input", { type: "text", id: key, autocomplete: "off", placeholder, change: ({ target }) => (state.set(key, target.value), changed()) }));
  const fields = {
    above: typed("Above", "above", "any"),
    below: typed("Below", "below", "any"),
    level: typed("Level", "level", DEFAULT_LEVEL),
    tail: select("Tail", "tail", TAILS.map((name) => [name, name]), state.choice("tail", TAILS), changed),
  };
  const node = element("div", { class: "fields" }, Object.values(fields));
  function show() {
    node.hidden = !(query.statistic in LEVELS);
    for (const [key, label] of Object.entries(fields)) {
      label.hidden = !LEVELS[query.statistic]?.includes(key);
      if (key !== "tail") label.lastChild.value = state.get(key);
    }
  }
  return { node, show };
}

/** While `slow()`, a slider asks only when it is let go. */
function parameterControl(query, name, changed, slow) {
  const p = query.info.parameters[name];
  const range = `${p.size > 1 ? `one number, or ${p.size} separated by commas,` : "a number"} from ${p.min} to ${p.max}`;
  const slider = element("input", { type: "range", min: 0, max: STEPS, "aria-label": `${name} slider` });
  const box = element("input", { type: "text", id: `p.${name}`, autocomplete: "off" });
  const complaint = element("p", { class: "alert bad", role: "alert", hidden: true }, `Not applied: give ${range}.`);

  function show(except) {
    const value = query.parameters[name];
    if (except !== slider) slider.value = Math.round(STEPS * toShare(p, [value].flat()[0]));
    if (except !== box) box.value = [value].flat().join(", ");
    slider.setAttribute("aria-valuetext", String(value));
    box.setAttribute("aria-invalid", false);
    complaint.hidden = true;
  }

  function take(value, source) {
    state.set(`p.${name}`, String(value));
    show(source);
  }

  slider.addEventListener("input", () => take(fromShare(p, slider.value / STEPS, STEPS), slider));
  slider.addEventListener("input", () => slow() || changed());
  slider.addEventListener("change", () => slow() && changed());
  box.addEventListener("change", () => {
    const value = parse(p, box.value);
    box.setAttribute("aria-invalid", value === null);
    complaint.hidden = value !== null;
    if (value === null) return;
    take(value, box);
    changed();
  });
  show();

  const kind = [p.scale === "log" && "log scale", p.size > 1 && `${p.size} entries`].filter(Boolean).join(", ");
  const node = element(
    "div",
    { class: "parameter" },
    element("div", { class: "row" }, element("label", { for: box.id }, query.label(name)), box),
    p.description && element("p", { class: "muted" }, p.description),
    slider,
    element("div", { class: "ends" }, [short(p.min, 6), kind, short(p.max, 6)].map((text) => element("span", {}, text))),
    complaint,
  );
  return { node, show };
}

/** Fills the side panel. Returns a function that shows values which were set elsewhere. */
export function mountControls(parent, query, uses, changed) {
  const slow = () => !query.emulator && (uses.includes("statistic") ? query.slow : query.dear || uses.includes("tails"));
  const parameters = query.free.map((name) => parameterControl(query, name, changed, slow));
  const constants = Object.entries(query.info.parameters)
    .filter(([, p]) => p.min === p.max)
    .map(([name, p]) => element("p", { class: "muted constant" }, `${query.label(name)} = ${p.min}, a constant`));
  const arrays = Object.keys(query.info.outputs).filter((name) => uses.includes("arrays") && query.info.outputs[name].size > 1);
  const outputs = [...arrays, ...query.outputs].map((name) => [name, query.label(name)]);
  const confidences = query.confidences.map((value) => [value, `${Number((100 * value).toFixed(1))}%`]);
  const tolerances = TOLERANCES.map((value) => [value, value || "default"]);
  const group = (title, ...children) => [element("h2", {}, title), ...children];
  const pair = (...fields) => element("div", { class: "fields" }, fields);
  const guarantee = pair(select("Guarantee", "guarantee", Object.entries(GUARANTEES), state.choice("guarantee", Object.keys(GUARANTEES)), changed));
  const levels = levelControls(query, changed);
  function offer() {
    guarantee.hidden = !(uses.includes("tails") ? query.provable("probability") : uses.includes("statistic") && query.provable(query.statistic));
    levels.show();
  }
  function outputChanged() {
    for (const key of ["above", "below", "threshold"]) state.remove(key); // They were in the last output's units.
    offer();
    changed();
  }
  offer();
  const quantity = pair(
    select("Output", "output", outputs, (arrays.length && query.array) || query.output, outputChanged),
    uses.includes("statistic") && select("Statistic", "statistic", Object.entries(STATISTICS), query.statistic, () => (offer(), changed())),
  );
  const accuracy = pair(
    select("Confidence", "confidence", confidences, state.choice("confidence", query.confidences, "0.95"), changed),
    select("Relative tolerance", "rel_tol", tolerances, state.choice("rel_tol", TOLERANCES), changed),
  );
  parent.replaceChildren(
    ...(uses.includes("output") ? group("Quantity", quantity) : []),
    ...(uses.includes("statistic") ? [levels.node] : []),
    ...(uses.includes("parameters") && parameters.length ? group("Parameters", ...parameters.map(({ node }) => node)) : []),
    ...(uses.includes("parameters") ? constants : []),
    ...(uses.includes("accuracy") ? group("Accuracy", accuracy, guarantee) : []),
  );
  return () => [...parameters, levels].forEach(({ show }) => show());
}
