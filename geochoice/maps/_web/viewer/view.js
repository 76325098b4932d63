// What the map looks at: the whole layer at first, and the same place after the window is turned or resized.

const PADDING = [12, 12];
const POINT_ZOOM = 17; // a few streets
const UNIT_PIXELS = 100; // the size at which a unit that was searched for is shown

class View {
  constructor(map, bounds) {
    this.map = map;
    this.bounds = L.latLngBounds(bounds);
    this.addWholeButton();
    this.resize();
    this.showWhole();
    // A map in a hidden tab or a folded section has no size until it is shown.
    new ResizeObserver(() => this.follow()).observe(map.getContainer());
  }

  resize() {
    this.map.invalidateSize({ animate: false });
    const { x: width, y: height } = this.map.getSize();
    const { style } = this.map.getContainer(); // print.css scales the map from this size
    style.setProperty("--screen-width", `${width}px`);
    style.setProperty("--screen-height", `${height}px`);
  }

  follow() {
    const { map } = this;
    const wasWhole = map.getZoom() === this.whole.zoom && map.getCenter().equals(this.whole.center);
    this.resize();
    if (wasWhole) this.showWhole();
  }

  showWhole() {
    const { map, bounds } = this;
    const isPoint = bounds.getSouthWest().equals(bounds.getNorthEast(), 0);
    const hasRoom = map.getSize().x > 2 * PADDING[0] && map.getSize().y > 2 * PADDING[1];
    if (isPoint || !hasRoom) map.setView(bounds.getCenter(), POINT_ZOOM, { animate: false });
    else map.fitBounds(bounds, { padding: PADDING, animate: false });
    this.whole = { zoom: map.getZoom(), center: map.getCenter() };
  }

  // Centers a unit, near enough to tell it from its neighbors.
  goTo(shapes, unit) {
    const { map } = this;
    const bounds = shapes.bounds(unit);
    const zoom = this.whole.zoom;
    const diagonal = map.project(bounds.getSouthWest(), zoom).distanceTo(map.project(bounds.getNorthEast(), zoom));
    const spacing = Math.min(map.getSize().x, map.getSize().y) / Math.sqrt(shapes.count);
    const closer = Math.max(1, UNIT_PIXELS / (diagonal || spacing));
    map.setView(bounds.getCenter(), map.getScaleZoom(closer, zoom), { animate: false });
  }

  addWholeButton() {
    const bar = element("div", undefined, "leaflet-bar geochoice-whole");
    button(bar, "All", () => this.showWhole()).title = "Show the whole map";
    L.DomEvent.disableClickPropagation(bar);
    const control = L.control({ position: "topleft" });
    control.onAdd = () => bar;
    control.addTo(this.map);
  }
}
