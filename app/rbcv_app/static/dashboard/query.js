// The query that the state describes, for one model.

import { json } from "./api.js";
import * as state from "./state.js";

export const STATISTICS = { mean: "Mean", std: "Std. deviation", variance: "Variance", probability: "Probability", quantile: "Quantile", cvar: "CVaR" };
export const LEVELS = { probability: ["above", "below"], quantile: ["level"], cvar: ["level", "tail"] };
export const TAILS = ["upper", "lower"];
export const DEFAULT_LEVEL = "0.99";
export const GUARANTEES = { calibrated: "Calibrated", proved: "Proved (wider)" };
const CONFIDENCES = ["0.9", "0.95", "0.99", "0.999"];
export const TOLERANCES = ["", "1e-1", "1e-2", "1e-3", "1e-4", "1e-5", "1e-6", "1e-7", "1e-8"];

export const toShare = (p, value) => (p.scale === "log" ? Math.log(value / p.min) / Math.log(p.max / p.min) : (value - p.min) / (p.max - p.min));

/** A value in range, with no more digits than a slider can set. */
export function fromShare(p, share, steps = 1000) {
  if (p.min === p.max) return p.min;
  const exact = p.scale === "log" ? p.min * (p.max / p.min) ** share : p.min + (p.max - p.min) * share;
  const step = (p.scale === "log" ? exact * Math.log(p.max / p.min) : p.max - p.min) / steps;
  const digits = Math.floor(Math.log10(Math.abs(exact) || step)) - Math.floor(Math.log10(step)) + 1;
  const rounded = digits < 1 ? 0 : Number(exact.toPrecision(Math.min(digits, 17)));
  return share <= 0 ? p.min : share >= 1 ? p.max : Math.min(p.max, Math.max(p.min, rounded));
}

/** One typed number, with a point for its decimal comma. Other text stays as typed, as does "1,250", which may be a thousand. */
export function withPoint(text) {
  const typed = text.trim();
  const pointed = typed.replace(",", ".");
  return Number.isNaN(Number(pointed)) || /^[+-]?[1-9]\d{0,2},\d{3}$/.test(typed) ? typed : pointed;
}

/** A typed number; undefined if nothing is typed. */
export function toNumber(label, text) {
  if (!text.trim()) return undefined;
  const value = Number(withPoint(text));
  if (!Number.isFinite(value)) throw Object.assign(new Error(`${label}: "${text}" is not a number.`), { status: 422 });
  return value;
}

/** A number, or one for each entry of a vector; null if the text is not a value that the parameter allows. */
export function parse(p, text) {
  const entries = (p.size === 1 ? withPoint(text) : text).split(",").map((part) => (part.trim() === "" ? NaN : Number(part)));
  const allowed = [1, p.size].includes(entries.length) && entries.every((value) => value >= p.min && value <= p.max);
  return allowed ? (entries.length === 1 ? entries[0] : entries) : null;
}

/** The labels of the scalars among some variables: a name, or `curve[3]` for each entry of an array. */
export const scalars = (variables) =>
  Object.entries(variables).flatMap(([name, { size = 1 }]) => (size === 1 ? [name] : Array.from({ length: size }, (_, i) => `${name}[${i}]`)));

const owner = (label) => label.replace(/\[.*/, "");

export class Query {
  constructor(info) {
    this.info = info;
    this.path = `v1/models/${encodeURIComponent(info.name)}`;
    // Each of its evaluations may be slow, so the page asks for less.
    this.dear = !info.cheap;
    this.emulator = info.build.emulator;
    // An emulator's held-out runs limit the confidence, and leave too little for a band that holds everywhere at once.
    this.confidences = CONFIDENCES.filter((value) => value <= (this.emulator?.max_confidence ?? 1));
    this.band = { simultaneous: !this.emulator };
    this.outputs = scalars(info.outputs);
    // The parameters that are no constants.
    this.free = Object.keys(info.parameters).filter((name) => info.parameters[name].min < info.parameters[name].max);
  }

  /** The array output that is chosen as a whole; null if a scalar is chosen. */
  get array() {
    const { outputs } = this.info;
    const name = this.outputs.includes(state.get("output")) ? "" : state.choice("output", Object.keys(outputs));
    return outputs[name]?.size > 1 ? name : null;
  }

  /** A scalar: where a whole array is chosen, its first entry. */
  get output() {
    return this.array ? `${this.array}[0]` : state.choice("output", this.outputs);
  }

  /** What the catalogue says of the chosen output, or of the array that holds it. */
  get about() {
    return this.info.outputs[owner(this.output)];
  }

  get statistic() {
    return state.choice("statistic", Object.keys(STATISTICS));
  }

  /** The thresholds or the level that the statistic takes. */
  get levels() {
    const read = {
      above: () => toNumber("Above", state.get("above")),
      below: () => toNumber("Below", state.get("below")),
      level: () => toNumber("Level", state.get("level") || DEFAULT_LEVEL),
      tail: () => state.choice("tail", TAILS),
    };
    return Object.fromEntries((LEVELS[this.statistic] ?? []).map((key) => [key, read[key]()]).filter(([, value]) => value !== undefined));
  }

  /** A probability with no threshold gets one in the upper tail, to start from. Says whether it did. */
  async suggestThreshold() {
    const missing = () => this.statistic === "probability" && !state.get("above").trim() && !state.get("below").trim();
    if (!missing()) return false;
    const { output } = this;
    const { estimate, interval } = await json(this.ask("expectation", { output, statistic: "quantile", level: 0.95, max_samples: 512 }));
    if (!missing() || output !== this.output) return false;
    const places = Math.ceil(Math.log10(Math.abs(estimate) / (interval.upper - interval.lower))) + 1;
    state.set("above", Number(estimate.toPrecision(Math.min(Math.max(places || 1, 2), 15))));
    return true;
  }

  /** A search of a tail takes as long as hundreds of means, so the page asks for less then too. */
  get slow() {
    return this.dear || this.statistic in LEVELS;
  }

  /** A moment has a proved interval only if the output has bounds, and a CVaR never has one. An emulator proves nothing. */
  provable(statistic) {
    return !this.emulator && (statistic in LEVELS ? statistic !== "cvar" : Boolean(this.about.bounds));
  }

  /** The options of any request about a statistic of the chosen output. */
  options(statistic) {
    const proved = this.provable(statistic) && state.get("guarantee") === "proved";
    return { output: this.output, ...this.accuracy, ...(proved && { guarantee: "proved" }) };
  }

  get parameters() {
    const value = (name, p) => parse(p, state.get(`p.${name}`)) ?? p.default ?? fromShare(p, 0.5, 20);
    return Object.fromEntries(Object.entries(this.info.parameters).map(([name, p]) => [name, value(name, p)]));
  }

  get accuracy() {
    const confidence = state.choice("confidence", this.confidences, "0.95");
    const tolerance = state.choice("rel_tol", TOLERANCES);
    return { ...(confidence !== "0.95" && { confidence: Number(confidence) }), ...(tolerance && { rel_tol: Number(tolerance) }) };
  }

  /** A request about the chosen statistic of the chosen output. */
  request(route, options, axes = {}) {
    return this.ask(route, { ...this.options(this.statistic), statistic: this.statistic, ...this.levels, ...options }, axes);
  }

  /** By GET, so that the browser and the service can cache it; by POST if a parameter has an option's name. */
  ask(route, all, axes = {}) {
    const parameters = Object.fromEntries(Object.entries(this.parameters).filter(([name]) => !(name in axes)));
    const counts = Object.entries(axes);
    const path = `${this.path}/${route}`;
    if ([...Object.keys(all), "axis", "format"].some((name) => name in this.info.parameters)) {
      const { format = "", ...rest } = all;
      const grid = counts.length ? { axes: Object.fromEntries(counts.map(([name, count]) => [name, { count }])) } : {};
      return { path, query: [["format", format]], body: { ...grid, parameters, ...rest } };
    }
    const pairs = [...counts.map(([name, count]) => ["axis", `${name}:${count}`]), ...Object.entries(parameters), ...Object.entries(all)];
    return { path, query: pairs.map(([key, value]) => [key, String(value)]) };
  }

  /** A variable's name with its unit. */
  label(name) {
    const { parameters, outputs, random } = this.info;
    const unit = (outputs[owner(name)] ?? parameters[name] ?? random[owner(name)])?.unit;
    return unit ? `${name} (${unit})` : name;
  }

  get unit() {
    const { unit } = this.about;
    if (this.statistic === "probability") return "";
    return unit && this.statistic === "variance" ? `(${unit})²` : unit;
  }
}
