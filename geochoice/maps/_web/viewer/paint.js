// A raster's pixels in a theme's colors.

const DARKEST_EDGE = 0.55; // the share by which the line between two large units is darker than they are
const EDGES_FROM = 3; // pixels of the page: smaller units get no edge, which would darken the whole map
const FULL_EDGES_AT = 24;
const OUTLINE_WIDTH = 1.5; // pixels of the page

// "#rrggbb" as the four bytes of a pixel.
function pixelOf(color) {
  const bytes = [1, 3, 5].map((start) => parseInt(color.slice(start, start + 2), 16));
  return new Uint32Array(Uint8Array.of(...bytes, 255).buffer)[0];
}

function paint(raster, theme, outlined) {
  const image = new ImageData(raster.width, raster.height);
  const pixels = new Uint32Array(image.data.buffer);
  const palette = Uint32Array.from(theme.colors, pixelOf);
  const { units } = raster;
  const { codes } = theme;
  for (let pixel = 0; pixel < units.length; pixel++) {
    if (units[pixel] !== NO_UNIT) pixels[pixel] = palette[codes[units[pixel]]];
  }
  darkenEdges(raster, image.data);
  if (outlined) drawOutline(raster, pixels, outlined);
  return image;
}

// Calls visit(pixel, other) for each two adjacent pixels that show different things.
function forEachEdge({ units, width, height }, visit) {
  for (let row = 0; row < height - 1; row++) {
    for (let pixel = row * width, end = pixel + width - 1; pixel < end; pixel++) {
      if (units[pixel] !== units[pixel + 1]) visit(pixel, pixel + 1);
      if (units[pixel] !== units[pixel + width]) visit(pixel, pixel + width);
    }
  }
}

function darkenEdges(raster, bytes) {
  const { units, shapes, density } = raster;
  const done = new Uint8Array(units.length);
  forEachEdge(raster, (first, second) => {
    const pixel = units[first] === NO_UNIT ? second : first;
    if (done[pixel]) return;
    done[pixel] = 1;
    const across = (shapes.size[units[pixel]] * raster.scaleX || 2 * raster.pointRadius) / density;
    if (across <= EDGES_FROM) return;
    const kept = 1 - DARKEST_EDGE * Math.min(1, (across - EDGES_FROM) / (FULL_EDGES_AT - EDGES_FROM));
    for (let channel = 4 * pixel; channel < 4 * pixel + 3; channel++) bytes[channel] *= kept;
  });
}

// A line around the marked units. It lies outside them, so that they keep their colors.
function drawOutline(raster, pixels, { marked, color }) {
  const { units, width } = raster;
  const ink = pixelOf(color);
  const radius = Math.round(OUTLINE_WIDTH * raster.density);
  const isMarked = (pixel) => units[pixel] !== NO_UNIT && marked[units[pixel]] === 1;
  forEachEdge(raster, (first, second) => {
    if (isMarked(first) === isMarked(second)) return;
    const inside = isMarked(first) ? first : second;
    const column = inside % width;
    const row = Math.floor(inside / width);
    for (let down = -radius; down <= radius; down++) {
      for (let across = -radius; across <= radius; across++) {
        if (down ** 2 + across ** 2 > radius ** 2 || !raster.holds(column + across, row + down)) continue;
        const pixel = inside + down * width + across;
        if (!isMarked(pixel)) pixels[pixel] = ink;
      }
    }
  });
}
