// Which unit each pixel of a view shows. Coloring the map and finding the unit under the pointer
// both read this, so neither takes longer for a larger layer.

const NO_UNIT = -1;

class Raster {
  // box: the view on the shapes' grid. density: pixels of the raster to a pixel of the page.
  constructor(shapes, box, width, height, density) {
    this.shapes = shapes;
    this.width = width;
    this.height = height;
    this.density = density;
    this.left = box.min.x;
    this.top = box.max.y;
    this.scaleX = width / (box.max.x - box.min.x);
    this.scaleY = height / (box.max.y - box.min.y);
    this.units = new Int32Array(width * height).fill(NO_UNIT);
    this.crossings = new Int32Array(1024);

    const visible = shapes.within(box);
    // In pixels of the page: symbols shrink as more of them share the view.
    this.pointRadius = density * Math.max(1, Math.min(7, 200 / Math.sqrt(visible.length)));
    this.lineRadius = Math.max(density / 2, this.pointRadius / 4);
    for (const part of shapes.parts) {
      for (const unit of visible) {
        if (part.firstStroke[unit] === part.firstStroke[unit + 1]) continue;
        if (part.dimension === POLYGONS) this.fillPolygon(part, unit);
        else if (part.dimension === LINES) this.traceLines(part, unit);
        else this.markPoints(part, unit);
      }
    }
  }

  // The center of a pixel has whole coordinates.
  column(x) {
    return (x - this.left) * this.scaleX - 0.5;
  }

  row(y) {
    return (this.top - y) * this.scaleY - 0.5;
  }

  // Scan conversion by the even-odd rule, so a ring inside another is a hole.
  fillPolygon({ x, y, firstStroke, firstVertex }, unit) {
    const { width, height } = this;
    let count = 0;
    for (let stroke = firstStroke[unit]; stroke < firstStroke[unit + 1]; stroke++) {
      const end = firstVertex[stroke + 1];
      for (let i = firstVertex[stroke], previous = end - 1; i < end; previous = i++) {
        const upper = y[i] > y[previous] ? i : previous;
        const lower = i + previous - upper;
        const upperRow = this.row(y[upper]);
        const lowerRow = this.row(y[lower]);
        for (let row = Math.max(0, Math.ceil(upperRow)); row < lowerRow && row < height; row++) {
          const share = (row - upperRow) / (lowerRow - upperRow);
          const column = Math.ceil(this.column(x[upper] + share * (x[lower] - x[upper])));
          if (count === this.crossings.length) this.growCrossings();
          this.crossings[count++] = row * width + Math.max(0, Math.min(width, column));
        }
      }
    }
    sortStart(this.crossings, count);
    let covered = 0;
    for (let i = 0; i < count; i += 2) {
      this.fillSpan(this.crossings[i], this.crossings[i + 1], unit);
      covered += this.crossings[i + 1] - this.crossings[i];
    }
    if (!covered) this.keepVisible(x[firstVertex[firstStroke[unit]]], y[firstVertex[firstStroke[unit]]], unit);
  }

  growCrossings() {
    const larger = new Int32Array(2 * this.crossings.length);
    larger.set(this.crossings);
    this.crossings = larger;
  }

  // Where polygons overlap the smaller one shows.
  fillSpan(start, end, unit) {
    const { units } = this;
    const { size } = this.shapes;
    for (let pixel = start; pixel < end; pixel++) {
      if (units[pixel] === NO_UNIT || size[unit] <= size[units[pixel]]) units[pixel] = unit;
    }
  }

  // A polygon that covers no pixel's center takes a free pixel, or scattered small ones would vanish.
  keepVisible(x, y, unit) {
    const column = Math.round(this.column(x));
    const row = Math.round(this.row(y));
    if (this.holds(column, row) && this.units[row * this.width + column] === NO_UNIT) {
      this.units[row * this.width + column] = unit;
    }
  }

  markPoints({ x, y, firstStroke, firstVertex }, unit) {
    for (let i = firstVertex[firstStroke[unit]]; i < firstVertex[firstStroke[unit + 1]]; i++) {
      this.fillDisc(this.column(x[i]), this.row(y[i]), this.pointRadius, unit);
    }
  }

  traceLines({ x, y, firstStroke, firstVertex }, unit) {
    const view = L.bounds([0, 0], [this.width, this.height]);
    const place = (i) => L.point(this.column(x[i]), this.row(y[i]));
    for (let stroke = firstStroke[unit]; stroke < firstStroke[unit + 1]; stroke++) {
      for (let i = firstVertex[stroke] + 1; i < firstVertex[stroke + 1]; i++) {
        const ends = L.LineUtil.clipSegment(place(i - 1), place(i), view);
        if (ends) this.traceSegment(ends[0], ends[1], unit);
      }
    }
  }

  traceSegment(from, to, unit) {
    const steps = Math.max(1, Math.ceil(from.distanceTo(to)));
    for (let step = 0; step <= steps; step++) {
      const share = step / steps;
      this.fillDisc(from.x + share * (to.x - from.x), from.y + share * (to.y - from.y), this.lineRadius, unit);
    }
  }

  fillDisc(column, row, radius, unit) {
    const lastRow = Math.min(this.height - 1, row + radius);
    for (let line = Math.max(0, Math.ceil(row - radius)); line <= lastRow; line++) {
      const reach = Math.sqrt(Math.max(0, radius ** 2 - (line - row) ** 2));
      const last = Math.min(this.width - 1, column + reach);
      for (let at = Math.max(0, Math.ceil(column - reach)); at <= last; at++) {
        this.units[line * this.width + at] = unit;
      }
    }
  }

  holds(column, row) {
    return column >= 0 && column < this.width && row >= 0 && row < this.height;
  }

  // The unit nearest to a point of the grid, within so many pixels of the page.
  unitNear(point, reach) {
    const column = Math.round(this.column(point.x));
    const row = Math.round(this.row(point.y));
    const radius = Math.ceil(reach * this.density);
    let nearest = NO_UNIT;
    let least = radius ** 2 + 1;
    for (let down = -radius; down <= radius; down++) {
      for (let across = -radius; across <= radius; across++) {
        const squaredDistance = down ** 2 + across ** 2;
        if (squaredDistance >= least || !this.holds(column + across, row + down)) continue;
        const unit = this.units[(row + down) * this.width + column + across];
        if (unit === NO_UNIT) continue;
        nearest = unit;
        least = squaredDistance;
      }
    }
    return nearest;
  }
}

// Sorts the first values of an array. For a few, insertion is much faster than the built-in sort.
function sortStart(values, count) {
  if (count > 32) {
    values.subarray(0, count).sort();
    return;
  }
  for (let i = 1; i < count; i++) {
    const value = values[i];
    let place = i;
    for (; place > 0 && values[place - 1] > value; place--) values[place] = values[place - 1];
    values[place] = value;
  }
}
