// Finds a unit by its id, or by the text in a column that was asked for.

const MOST_MATCHES = 6;

// Readers type "12 345" for "012-345", so case, punctuation and leading zeros do not count.
function searchKey(text) {
  return text.toLowerCase().replace(/[\s\-_.,/]+/g, "").replace(/^0+(?=.)/, "");
}

// The best matches: the text as it stands, then the same key, then keys that start with it or hold it.
function findUnits(columns, query) {
  const key = searchKey(query);
  const tiers = [[], [], [], []];

  function tierOf(text, textKey) {
    if (text === query) return 0;
    if (!key || !textKey.includes(key)) return -1;
    if (textKey === key) return 1;
    return textKey.startsWith(key) ? 2 : 3;
  }

  for (const column of columns) {
    column.keys ??= column.texts.map(searchKey);
    const tierOfText = column.texts.map((text, code) => tierOf(text, column.keys[code]));
    column.codes.forEach((code, unit) => {
      const tier = code < 0 ? undefined : tiers[tierOfText[code]];
      if (tier && tier.length < MOST_MATCHES) tier.push({ unit, column });
    });
  }
  return tiers.flat().slice(0, MOST_MATCHES);
}

// Returns the function that makes the search work, once there are units to find.
function addSearch(header, idName) {
  const form = element("form", header, "geochoice-search");
  form.setAttribute("role", "search");
  const input = element("input", form);
  input.type = "search";
  input.placeholder = `Search: ${idName}`;
  input.autocomplete = "off";
  input.disabled = true;
  input.setAttribute("aria-label", input.placeholder);
  const list = element("div", form, "geochoice-matches");
  list.setAttribute("aria-live", "polite");
  form.addEventListener("submit", (event) => event.preventDefault());

  return (data, goTo) => {
    const columns = [data.ids, ...data.columns.filter((column) => column.searched)];

    function choose(unit) {
      list.replaceChildren();
      goTo(unit);
    }

    function suggest() {
      const query = input.value.trim().replace(/\s+/g, " ");
      const matches = query ? findUnits(columns, query) : [];
      list.replaceChildren();
      if (query && !matches.length) element("p", list, "", `Nothing matches “${query}”.`);
      for (const { unit, column } of matches) {
        const id = textOf(data.ids, unit);
        button(list, column === data.ids ? id : `${textOf(column, unit)} (${id})`, () => choose(unit));
      }
      return matches;
    }

    input.addEventListener("input", suggest);
    // Not on "submit", which a sandboxed frame never sends.
    input.addEventListener("keydown", (event) => {
      if (event.key !== "Enter") return;
      event.preventDefault();
      const [best] = suggest();
      if (best) choose(best.unit);
    });
    input.disabled = false;
  };
}
