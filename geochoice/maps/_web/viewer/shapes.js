// The units' geometry, in whole steps of a grid on the map's plane. geometry.py writes it.

const POINTS = 0;
const LINES = 1;
const POLYGONS = 2;

class Shapes {
  // In each part, unit u has the strokes from firstStroke[u] up to firstStroke[u + 1],
  // and stroke s has the vertices from firstVertex[s] up to firstVertex[s + 1].
  constructor({ count, origin, step, parts }, crs) {
    this.count = count;
    this.origin = L.point(origin);
    this.step = step;
    this.crs = crs;
    this.parts = parts.map((part) => ({
      dimension: part.dimension,
      x: offsets(part.dx).subarray(1),
      y: offsets(part.dy).subarray(1),
      firstStroke: offsets(part.strokes),
      firstVertex: offsets(part.vertices),
    }));
    this.west = new Float64Array(count).fill(Infinity);
    this.south = new Float64Array(count).fill(Infinity);
    this.east = new Float64Array(count).fill(-Infinity);
    this.north = new Float64Array(count).fill(-Infinity);
    for (const part of this.parts) this.extendBoxes(part);
    // The side of a square as large as each unit's box.
    this.size = this.west.map((west, unit) =>
      Math.sqrt((this.east[unit] - west) * (this.north[unit] - this.south[unit])));
  }

  extendBoxes({ x, y, firstStroke, firstVertex }) {
    const { count, west, south, east, north } = this;
    for (let unit = 0; unit < count; unit++) {
      const end = firstVertex[firstStroke[unit + 1]];
      for (let i = firstVertex[firstStroke[unit]]; i < end; i++) {
        if (x[i] < west[unit]) west[unit] = x[i];
        if (x[i] > east[unit]) east[unit] = x[i];
        if (y[i] < south[unit]) south[unit] = y[i];
        if (y[i] > north[unit]) north[unit] = y[i];
      }
    }
  }

  toLatLng(x, y) {
    return this.crs.unproject(L.point(x, y).multiplyBy(this.step).add(this.origin));
  }

  toGrid(latLng) {
    return this.crs.project(latLng).subtract(this.origin).divideBy(this.step);
  }

  bounds(unit) {
    const southWest = this.toLatLng(this.west[unit], this.south[unit]);
    return L.latLngBounds(southWest, this.toLatLng(this.east[unit], this.north[unit]));
  }

  // The units whose boxes meet a box of the grid. A scan of 500,000 takes a few milliseconds.
  within(box) {
    const { count, west, south, east, north } = this;
    const { min, max } = box;
    const found = [];
    for (let unit = 0; unit < count; unit++) {
      if (east[unit] >= min.x && west[unit] <= max.x && north[unit] >= min.y && south[unit] <= max.y) {
        found.push(unit);
      }
    }
    return found;
  }

  // A unit's outline, as Leaflet layers that do not answer the pointer.
  outline(unit, style) {
    const options = { ...style, fill: false, interactive: false, smoothFactor: 0.3 };
    const layers = [];
    for (const { dimension, x, y, firstStroke, firstVertex } of this.parts) {
      for (let stroke = firstStroke[unit]; stroke < firstStroke[unit + 1]; stroke++) {
        const places = [];
        for (let i = firstVertex[stroke]; i < firstVertex[stroke + 1]; i++) places.push(this.toLatLng(x[i], y[i]));
        if (dimension === POINTS) layers.push(L.circleMarker(places[0], { radius: 8, ...options }));
        if (dimension === LINES) layers.push(L.polyline(places, options));
        if (dimension === POLYGONS) layers.push(L.polygon(places, options));
      }
    }
    return layers;
  }
}
