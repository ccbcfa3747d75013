// How the model was built, with the plots that `rbcv report` draws too.

const { buildFacts, convergenceCards, element } = rbcvPlots;

export const buildView = {
  title: "Build",
  uses: [],

  mount(parent, { info, path }) {
    const notes = info.build.notes.map((note) => element("p", { class: "muted" }, note));
    const cards = element("div", { class: "cards" });
    parent.append(element("section", { class: "card" }, buildFacts(info), notes), cards);
    const painters = convergenceCards(cards, info.build);
    return async (announce) => {
      announce({ path });
      return () => Promise.all(painters.map((paint) => paint()));
    };
  },
};
