// Elements. Text from the layer reaches the page only through textContent.

function element(tag, parent, className = "", text = "") {
  const made = L.DomUtil.create(tag, className, parent);
  made.textContent = text;
  return made;
}

function button(parent, text, action) {
  const made = element("button", parent, "", text);
  made.type = "button";
  made.addEventListener("click", action);
  return made;
}

// Puts the map's container in a grid, beside the parts that must never cover it.
function buildLayout(container) {
  const root = element("div", undefined, "geochoice");
  container.before(root);
  const header = element("header", root, "geochoice-header");
  const panel = element("aside", root, "geochoice-panel");
  const view = element("div", root, "geochoice-view");
  view.append(container);
  return { root, header, panel, view };
}
