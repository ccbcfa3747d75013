// Measurements in, the target's prior and posterior out.

import { json } from "./api.js";
import { field, select } from "./controls.js";
import { scalars, withPoint } from "./query.js";
import { digits, percent, showAnswer, warnings } from "./readout.js";
import * as state from "./state.js";

const { axis, colour, draw, element, facts, line, short } = rbcvPlots;

const targets = ({ outputs, random }) => [...new Set([...scalars(outputs), ...scalars(random)])];

/** Groups as a table that the service reads back, so that an uploaded file can be edited and kept in the address. */
function asTable(groups, noise) {
  const settings = [...new Set(groups.flatMap((group) => Object.keys(group.at)))];
  const noisy = groups.some((group) => group.noise_std !== null && group.noise_std !== Number(noise));
  const rows = groups.flatMap((group) =>
    group.values.map((value, i) => [group.output, value, ...(noisy ? [group.noise_std[i] ?? group.noise_std] : []), ...settings.map((name) => group.at[name])]),
  );
  return [["output", "value", ...(noisy ? ["noise_std"] : []), ...settings], ...rows].map((row) => row.join(",")).join("\n");
}

function densityTrace(name, answer, shade) {
  const { values, density } = answer.estimated_density;
  return { ...line(name, values, density, shade, { shape: "spline" }), fill: "tozeroy", fillcolor: `${colour(shade)}30`, hoverinfo: "x+name" };
}

export const inferenceView = {
  title: "Inference",
  uses: ["parameters", "accuracy"],
  delay: 120,

  mount(parent, query, { changed, failed }) {
    const { info } = query;
    const example = info.example_mmse?.observations[0];
    const outputs = Object.keys(info.outputs);
    const settings = query.free.filter((name) => info.parameters[name].size === 1);
    const defaults = {
      data: example?.values.join("\n") ?? "",
      noise_std: String(example?.noise_std ?? ""),
      ...Object.fromEntries(settings.map((name) => [`at.${name}`, String(example?.at[name] ?? "")])),
    };
    const value = (key) => state.get(key, defaults[key]);
    function number(key) {
      const text = withPoint(value(key));
      if (text.includes(",")) throw new Error(`${key}: write "${text}" as one number, with no comma.`);
      return text;
    }
    const measurable = [...new Set([...outputs, ...query.outputs])];
    const measured = () => state.choice("measured", measurable, example?.output ?? outputs[0]);
    const offered = targets(info);
    const target = () => state.choice("target", offered, offered.find((name) => name === info.example_mmse?.target));
    const bound = (tag, key, attributes) => {
      const node = element(tag, { id: key, autocomplete: "off", ...attributes });
      node.value = value(key);
      node.addEventListener(tag === "textarea" && !query.dear ? "input" : "change", () => (state.set(key, node.value), changed()));
      return node;
    };

    /** The service reads pasted text as it reads a file. `output` is for a table that names none itself. */
    function read(body, mayName, at = settings) {
      const options = [["output", mayName ? "" : measured()], ["noise_std", number("noise_std")], ["decimal", state.get("decimal")]];
      const reply = json({ path: `${query.path}/observations`, query: [...options, ...at.map((name) => [name, number(`at.${name}`)])], body });
      return reply.catch((error) => (mayName && error.message.includes("Set `output`") ? read(body, false, at) : Promise.reject(error)));
    }
    const namesOutput = (content) => (content.toLowerCase().match(/\p{L}[\p{L}\p{M}\p{N}_-]*/gu) ?? []).some((word) => outputs.some((name) => name.toLowerCase() === word));

    let fileNotes = [];
    async function upload({ target: input }) {
      const [file] = input.files;
      if (!file) return;
      const content = (await file.text()).replaceAll("\0", "");
      const found = await read(file, content.startsWith("PK") || namesOutput(content), []);
      data.value = asTable(found.observations, number("noise_std"));
      state.set("data", data.value);
      // That table has decimal points, whatever the file had.
      state.set("decimal", (parent.querySelector("#decimal").value = ""));
      fileNotes = found.notes.map((note) => `${file.name}: ${note}`);
      input.value = "";
      changed();
    }

    const data = bound("textarea", "data", { rows: 5, spellcheck: "false" });
    data.addEventListener("input", () => (fileNotes = []));
    const origin = element("p", { class: "muted" });
    const pairs = (names) => names.map((name) => [name, name]);
    const inputs = element(
      "div",
      { class: "stack" },
      element(
        "div",
        { class: "fields" },
        select("Measured output", "measured", pairs(measurable), measured(), changed),
        field("Noise std", bound("input", "noise_std", { placeholder: info.simulated_likelihood ? "simulated" : "" })),
        select("Decimal mark", "decimal", [["", "detect"], [".", "point"], [",", "comma"]], state.get("decimal"), changed),
        settings.map((name) => field(`Measured at ${name}`, bound("input", `at.${name}`, { placeholder: "as set" }))),
      ),
    );
    const file = element("input", { type: "file", id: "file", accept: ".csv,.tsv,.txt,.xlsx", change: (event) => upload(event).catch(failed) });
    const source = element("div", { class: "stack" }, field("Paste values, or a table", data), field("Or upload CSV, TSV or xlsx", file));
    const reading = element("section", { class: "card result", "aria-live": "polite" });
    const plot = element("div", { class: "plot", role: "img" });
    const picker = element("div", { class: "fields" }, select("Target to estimate", "target", pairs(offered), target(), changed));
    parent.append(
      element("section", { class: "card" }, element("h2", {}, "Measurements"), element("div", { class: "cards" }, source, inputs), origin, picker),
      element("div", { class: "cards" }, reading, element("section", { class: "card result" }, element("h2", {}, "Prior and posterior"), plot)),
    );

    return async (announce) => {
      const text = value("data");
      origin.textContent = text && text === defaults.data ? "These values are synthetic, simulated from the model. Replace them with yours." : "";
      const shared = { parameters: query.parameters, target: target(), density: true };
      const accuracy = query.accuracy;
      const found = text.trim() ? await read(text, namesOutput(text)) : { observations: [], notes: [] };
      const observations = found.observations.map((group) => Object.fromEntries(Object.entries(group).filter(([, entry]) => entry !== null)));
      const path = `${query.path}/mmse`;
      const request = announce({ path, body: { ...shared, observations, ...accuracy } });
      const [posterior, prior] = await Promise.all([json(request), json({ path, body: { ...shared, observations: [], abs_tol: 1e300 } })]);
      return () => {
        const { low, high, probability } = posterior.estimated_credible_range;
        const spread = posterior.posterior_std;
        const details = facts([
          ["Posterior std", short(spread, 3)],
          [`${percent(probability)} credible range (estimate)`, `${digits(low, spread)} to ${digits(high, spread)}`],
          ["Prior mean ± std", `${digits(prior.estimate, prior.posterior_std)} ± ${short(prior.posterior_std)}`],
          ["Effective samples", short(posterior.effective_sample_size, 3)],
          posterior.estimated_model_error?.mesh != null && ["Mesh error (estimate, not in the interval)", short(posterior.estimated_model_error.mesh)],
        ]);
        const meaning = "interval for the numerical error, not a credible interval";
        const title = `${observations.length ? "Posterior" : "Prior"} mean of ${query.label(posterior.target)}`;
        const caveat = posterior.likelihood === "kernel" ? [element("p", { class: "muted" }, "The interval takes the simulated likelihood as exact.")] : [];
        showAnswer(reading, posterior, title, "", meaning, ...caveat, details, ...warnings([...fileNotes, ...found.notes]));
        plot.setAttribute("aria-label", `Prior and posterior densities of ${posterior.target}`);
        const traces = [densityTrace("prior", prior, "second"), densityTrace("posterior", posterior, "accent")];
        return draw(plot, traces, axis(query.label(posterior.target)), axis("density", { rangemode: "tozero" }));
      };
    };
  },
};
