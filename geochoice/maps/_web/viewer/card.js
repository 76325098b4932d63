// The chosen unit: outlined on the map, with a card of its values and reasons.

const FINGER_REACH = 10; // pixels
const KEY_REACH = 200;

class Card {
  constructor(root, picture, view, data) {
    this.picture = picture;
    this.view = view;
    this.data = data;
    this.unit = NO_UNIT;
    this.highlight = L.layerGroup().addTo(picture.map);
    this.card = element("section", root, "geochoice-card");
    this.card.hidden = true;
    this.card.tabIndex = -1;
    this.card.setAttribute("aria-label", "Values of the chosen unit");
    const buttons = element("div", this.card, "geochoice-buttons");
    button(buttons, "Previous", () => this.step(-1));
    button(buttons, "Next", () => this.step(1));
    button(buttons, "Close", () => this.close());
    this.body = element("div", this.card);
    this.body.setAttribute("aria-live", "polite");
    // Leaflet focuses the map on a tap too, so :focus-visible cannot tell that the keyboard is in use.
    root.addEventListener("keyup", () => root.classList.add("geochoice-keyboard"));
    root.addEventListener("pointerdown", () => root.classList.remove("geochoice-keyboard"));
    root.addEventListener("keydown", (event) => {
      if (event.key === "Escape") this.close();
    });
    this.listenToMap(picture.map);
  }

  listenToMap(map) {
    const container = map.getContainer();
    container.setAttribute("role", "application");
    container.setAttribute("aria-label", "Map. Arrows move it, + and - zoom, and Enter shows the unit at its center.");
    map.on("click", ({ latlng }) => {
      this.show(this.picture.unitNear(latlng, FINGER_REACH));
      this.uncover(latlng);
    });
    container.addEventListener("keydown", (event) => {
      if (event.target !== container || event.key !== "Enter") return;
      this.show(this.picture.unitNear(map.getCenter(), KEY_REACH));
    });
  }

  show(unit) {
    const { picture, data } = this;
    this.unit = unit;
    this.card.hidden = unit === NO_UNIT;
    this.body.replaceChildren();
    this.highlight.clearLayers();
    if (unit === NO_UNIT) return;
    addValues(this.body, data, picture.theme, unit, data.reasons);
    // Dark on light, so that it shows on every color.
    for (const style of [{ color: "#fff", weight: 6 }, { color: "#c2007b", weight: 3 }]) {
      for (const layer of picture.shapes.outline(unit, style)) this.highlight.addLayer(layer);
    }
  }

  goTo(unit) {
    this.view.goTo(this.picture.shapes, unit);
    this.show(unit);
    this.uncover(this.picture.map.getCenter());
  }

  // Where the card lies on the map, it takes the side away from the unit.
  uncover(latLng) {
    const { map } = this.picture;
    const isOnRight = map.latLngToContainerPoint(latLng).x > map.getSize().x / 2 + 1;
    this.card.classList.toggle("geochoice-left", isOnRight);
  }

  step(rows) {
    const { count } = this.picture.shapes;
    this.goTo((this.unit + rows + count) % count);
  }

  close() {
    if (this.card.contains(document.activeElement)) this.picture.map.getContainer().focus();
    this.show(NO_UNIT);
  }
}
