// Builds the page around a Leaflet map, from the data that build.py packed.

async function geochoiceMap(map, packed) {
  // All that sets the view comes before the first await, so that the user's own calls can override it.
  const { root, header, panel, view: frame } = buildLayout(map.getContainer());
  addHeading(header, packed);
  const startSearch = addSearch(header, packed.ids.name);
  const status = element("p", frame, "geochoice-status", "Drawing the map…");
  status.setAttribute("role", "status");
  root.setAttribute("aria-busy", "true");
  const view = new View(map, packed.bounds);

  let data;
  try {
    data = await unpack(packed);
  } catch (error) {
    status.textContent = "This map cannot be drawn. It needs a browser from 2023 or later.";
    throw error;
  }

  const shapes = new Shapes(data.shapes, map.options.crs);
  const picture = new Picture(map, shapes, data, data.themes[0]);
  addBorders(map, data);
  addTooltip(frame, picture, data);
  const card = new Card(root, picture, view, data);
  startSearch(data, (unit) => {
    card.goTo(unit);
    card.card.focus();
  });
  addSwitch(panel, data.themes, (position) => {
    picture.show(data.themes[position]);
    fillLegend(legend, picture.theme, data.outlined);
    card.show(card.unit);
  });
  const legend = element("div", panel, "geochoice-legend");
  fillLegend(legend, picture.theme, data.outlined);
  status.remove();
  root.setAttribute("aria-busy", "false");
}

function addBorders(map, { borders, borderColor }) {
  const shapes = new Shapes(borders, map.options.crs);
  const style = { color: borderColor, weight: 1.6, className: "geochoice-border" };
  for (let border = 0; border < shapes.count; border++) {
    for (const layer of shapes.outline(border, style)) layer.addTo(map);
  }
}

window.geochoiceMap = geochoiceMap;
