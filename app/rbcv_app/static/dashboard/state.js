// What the page shows lives in the address, after the #, where it has no size limit and reaches no log.

let values = new URLSearchParams(location.hash.slice(1));
let saving = 0;

export const get = (key, otherwise = "") => values.get(key) ?? otherwise;

/** The stored value if it is one of `choices`, else the first of them. */
export const choice = (key, choices, otherwise = choices[0]) => (choices.includes(values.get(key)) ? values.get(key) : otherwise);

function save() {
  saving = 0;
  history.replaceState(null, "", `#${values}`);
}

export function set(key, value) {
  values.set(key, value);
  // Browsers limit how often the address may change, and a slider goes past that.
  saving ||= setTimeout(save, 120);
}

export function remove(key) {
  values.delete(key);
  saving ||= setTimeout(save, 120);
}

/** Starts afresh, as a new entry in the history. */
export function reset(entries) {
  clearTimeout(saving);
  save();
  values = new URLSearchParams(entries);
  history.pushState(null, "", `#${values}`);
}

export function onNavigation(show) {
  addEventListener("hashchange", () => {
    values = new URLSearchParams(location.hash.slice(1));
    show();
  });
}
