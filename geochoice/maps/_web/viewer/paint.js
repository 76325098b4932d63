// A raster's pixels in a theme's colors.

const BLACK = 0; // the lowest shade
const FULL_COLOR = 63; // the highest
const DARKEST_EDGE = 0.55; // the share by which the line between two large units is darker than they are
const EDGES_FROM = 3; // pixels of the page: smaller units get no edge, which would darken the whole map
const FULL_EDGES_AT = 24;
const OUTLINE_WIDTH = 1.5; // pixels of the page

function paint(raster, shades, theme) {
  const image = new ImageData(raster.width, raster.height);
  const pixels = new Uint32Array(image.data.buffer);
  const palette = Uint32Array.from(theme.colors.flatMap(shadedPixels));
  const { units } = raster;
  const { codes } = theme;
  for (let pixel = 0; pixel < units.length; pixel++) {
    const unit = units[pixel];
    if (unit !== NO_UNIT) pixels[pixel] = palette[codes[unit] * (FULL_COLOR + 1) + shades[pixel]];
    else if (shades[pixel] === BLACK) pixels[pixel] = palette[BLACK];
  }
  return image;
}

// "#rrggbb" in each shade from black up, as the four bytes of a pixel.
function shadedPixels(color) {
  const channels = [1, 3, 5].map((start) => parseInt(color.slice(start, start + 2), 16));
  return Array.from({ length: FULL_COLOR + 1 }, (_, shade) => {
    const bytes = channels.map((channel) => (channel * shade) / FULL_COLOR);
    return new Uint32Array(Uint8Array.of(...bytes, 255).buffer)[0];
  });
}

// How much of its color each pixel keeps. It is the same for every theme.
function shadesOf(raster, outlined) {
  const shades = new Uint8Array(raster.units.length).fill(FULL_COLOR);
  shadeEdges(raster, shades);
  if (outlined) shadeOutline(raster, shades, outlined.marked);
  return shades;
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

function shadeEdges(raster, shades) {
  const { units, shapes, density } = raster;
  const edgeShades = shapes.size.map((size) => {
    const across = (size * raster.scaleX || 2 * raster.pointRadius) / density;
    const strength = Math.max(0, Math.min(1, (across - EDGES_FROM) / (FULL_EDGES_AT - EDGES_FROM)));
    return FULL_COLOR * (1 - DARKEST_EDGE * strength);
  });
  forEachEdge(raster, (first, second) => {
    const pixel = units[first] === NO_UNIT ? second : first;
    shades[pixel] = edgeShades[units[pixel]];
  });
}

// A line around the marked units. It lies outside them, so that they keep their colors.
function shadeOutline(raster, shades, marked) {
  const { units, width } = raster;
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
        if (!isMarked(pixel)) shades[pixel] = BLACK;
      }
    }
  });
}
