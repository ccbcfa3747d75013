// Ties the page together. A view's `mount` returns an update, which fetches and then returns what paints.

import { curl, hasKey, json, send, setKey } from "./api.js";
import { buildView } from "./build.js";
import { mountControls } from "./controls.js";
import { distributionView } from "./distribution.js";
import { estimateView } from "./estimate.js";
import { inferenceView } from "./inference.js";
import { inputsView } from "./inputs.js";
import { Query } from "./query.js";
import { sensitivityView } from "./sensitivity.js";
import * as state from "./state.js";
import { surfaceView } from "./surface.js";

const { element, onThemeChange } = rbcvPlots;
const VIEWS = { estimate: estimateView, distribution: distributionView, sensitivity: sensitivityView, surface: surfaceView, inference: inferenceView, inputs: inputsView, build: buildView };
const POLL_MILLISECONDS = 2000;
const node = (id) => document.getElementById(id);

let catalogue, catalogueTag, query, update, timer;
let asked = 0; // Updates are numbered, so that a late reply never replaces a newer one.
let shown = 0;
let opened = 0;
let passing = false; // The last failure was the service's, so trying again may help.

const viewName = () => state.choice("view", Object.keys(VIEWS));

function showOnly(id) {
  for (const section of ["empty", "locked", "panel"]) node(section).hidden = section !== id;
  node("picker").hidden = node("version").hidden = id !== "panel";
}

function showError(error) {
  node("error").hidden = !error;
  node("error").textContent = error?.message ?? "";
  // A number that does not belong to the settings on the screen must not stay in sight.
  node("view").classList.toggle("failed", Boolean(error));
  if (error) node("glance").replaceChildren();
  passing = Boolean(error) && ![404, 413, 422].includes(error.status);
}

async function refresh() {
  const turn = ++asked;
  node("view").setAttribute("aria-busy", true);
  const announce = (request) => {
    if (turn === asked) node("curl").textContent = curl(request);
    return request;
  };
  const outcome = await update(announce).then((paint) => ({ paint }), (error) => ({ error }));
  if (turn <= shown) return;
  shown = turn;
  showError(outcome.error);
  await outcome.paint?.();
  node("view").setAttribute("aria-busy", turn !== asked || Boolean(timer));
}

function changed() {
  const { delay } = VIEWS[viewName()];
  clearTimeout(timer);
  node("view").setAttribute("aria-busy", true);
  timer = delay ? setTimeout(() => ((timer = 0), refresh()), delay) : 0;
  if (!delay) refresh();
}

function mountView() {
  const name = viewName();
  for (const tab of node("tabs").children) {
    tab.setAttribute("aria-selected", tab.dataset.view === name);
    tab.tabIndex = tab.dataset.view === name ? 0 : -1;
  }
  const focused = document.activeElement?.id;
  node("view").setAttribute("aria-labelledby", `tab-${name}`);
  node("view").querySelectorAll(".js-plotly-plot").forEach((plot) => Plotly.purge(plot));
  node("view").replaceChildren();
  node("glance").replaceChildren();
  showError(null);
  const showValues = mountControls(node("controls"), query, VIEWS[name].uses, changed);
  const moved = () => (showValues(), changed());
  const own = VIEWS[name].mount(node("view"), query, { changed, moved, failed: showError });
  update = async (announce) => {
    if (VIEWS[name].uses.includes("statistic") && (await query.suggestThreshold())) showValues();
    return own(announce);
  };
  if (focused) node(focused)?.focus();
  clearTimeout(timer);
  timer = 0;
  shown = asked;
  refresh();
}

async function openModel(always) {
  const turn = ++opened;
  const names = catalogue.models.map((model) => model.name);
  node("unavailable").hidden = !catalogue.unavailable.length;
  node("unavailable").replaceChildren(...catalogue.unavailable.map(({ reason }) => element("p", {}, `Not served: ${reason}`)));
  if (!names.length) return showOnly("empty");
  const name = state.choice("model", names);
  node("model").replaceChildren(...names.map((value) => element("option", { value, selected: value === name }, value)));
  const info = await json({ path: `v1/models/${encodeURIComponent(name)}` });
  if (turn !== opened) return;
  showOnly("panel");
  const same = query && ["name", "version"].every((key) => query.info[key] === info[key]) && query.info.build.created === info.build.created;
  if (same && !always) return;
  state.set("model", name);
  query = new Query(info);
  document.title = `${name}: rbcv`;
  node("version").textContent = `version ${info.version}`;
  node("description").textContent = info.description || name;
  node("emulated").hidden = !query.emulator;
  mountView();
}

async function poll() {
  try {
    const reply = await send({ path: "v1/models" }, catalogueTag ? { "If-None-Match": catalogueTag } : {});
    if (reply.status !== 304) {
      catalogue = await reply.json();
      await openModel(false);
      catalogueTag = reply.headers.get("ETag");
    } else if (passing && shown === asked) refresh();
    node("outage").hidden = true;
  } catch (error) {
    catalogueTag = null;
    node("outage").hidden = error.status === 401;
    node("outage").textContent = `${error.message} Anything shown may be out of date. Trying again…`;
    if (error.status === 401) {
      showOnly("locked");
      node("refused").hidden = !hasKey();
      node("key").focus();
      return; // Polling resumes when a key is given.
    }
  }
  setTimeout(poll, POLL_MILLISECONDS);
}

function chooseView(name) {
  state.set("view", name);
  node(`tab-${name}`).focus();
  mountView();
}

const reopen = () => catalogue && openModel(true).catch(showError);

node("tabs").append(
  ...Object.entries(VIEWS).map(([name, { title }]) =>
    element("button", { id: `tab-${name}`, role: "tab", type: "button", "data-view": name, "aria-controls": "view", click: () => chooseView(name) }, title),
  ),
);
node("tabs").addEventListener("keydown", (event) => {
  const names = Object.keys(VIEWS);
  const step = { ArrowRight: 1, ArrowLeft: names.length - 1 }[event.key];
  if (step) chooseView(names[(names.indexOf(viewName()) + step) % names.length]);
});
node("model").addEventListener("change", (event) => {
  state.reset({ model: event.target.value, view: viewName() });
  reopen();
});
node("locked").addEventListener("submit", (event) => {
  event.preventDefault();
  setKey(node("key").value.trim());
  node("locked").hidden = true;
  poll();
});
node("copy").addEventListener("click", async () => {
  // The clipboard needs a secure origin; selecting the text works anywhere.
  getSelection().selectAllChildren(node("curl"));
  const copied = await navigator.clipboard?.writeText(node("curl").textContent).then(() => true, () => false);
  node("copy").textContent = copied ? "Copied" : "Selected";
  setTimeout(() => (node("copy").textContent = "Copy"), 1500);
});
state.onNavigation(reopen);
onThemeChange(() => query && refresh());
poll();
