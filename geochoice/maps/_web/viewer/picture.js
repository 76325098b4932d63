// The units on the map: one canvas, drawn anew whenever the view or the theme changes.

const MARGIN = 0.1; // of the view, drawn beyond each side so that a short drag shows no blank
const DENSITY = 2; // the browser scales the canvas down, which smooths its edges
const MOST_PIXELS = 8e6; // half of what phones allow a canvas

class Picture {
  constructor(map, shapes, { opacity, outlined }, theme) {
    this.map = map;
    this.shapes = shapes;
    this.outlined = outlined;
    this.theme = theme;
    this.canvas = element("canvas", undefined, "geochoice-picture");
    map.createPane("geochoice").style.zIndex = 350; // over the tiles, and under the user's own layers
    // This overlay places any element, and scales it while the map zooms.
    this.overlay = L.svgOverlay(this.canvas, map.getBounds(), { opacity, pane: "geochoice" }).addTo(map);
    map.on("moveend", () => this.draw());
    this.draw();
  }

  draw() {
    const { map, shapes } = this;
    const view = map.getSize();
    if (!view.x || !view.y) return;
    const margin = view.multiplyBy(MARGIN).round();
    const corners = [margin.multiplyBy(-1), view.add(margin)].map((corner) => map.containerPointToLatLng(corner));
    const bounds = L.latLngBounds(corners);
    if (this.raster && bounds.equals(this.overlay.getBounds(), 0)) return;
    // Far out, the view reaches past the poles, where Leaflet's projection stops.
    const [first, second] = corners.map((corner) => map.latLngToContainerPoint(corner));
    const size = second.subtract(first);
    if (size.x < 1 || size.y < 1) return;
    const density = Math.min(DENSITY, Math.sqrt(MOST_PIXELS / (size.x * size.y)));
    const { x: width, y: height } = size.multiplyBy(density).ceil();
    const box = L.bounds(corners.map((corner) => shapes.toGrid(corner)));
    this.raster = new Raster(shapes, box, width, height, density);
    this.shades = shadesOf(this.raster, this.outlined);
    this.canvas.width = width;
    this.canvas.height = height;
    this.overlay.setBounds(bounds);
    this.show(this.theme);
  }

  show(theme) {
    this.theme = theme;
    if (this.raster) this.canvas.getContext("2d").putImageData(paint(this.raster, this.shades, theme), 0, 0);
  }

  unitNear(latLng, reach) {
    return this.raster ? this.raster.unitNear(this.shapes.toGrid(latLng), reach) : NO_UNIT;
  }
}
