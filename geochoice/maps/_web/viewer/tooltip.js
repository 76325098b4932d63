// The values of the unit under a mouse pointer.

const POINTER_REACH = 3; // pixels, which makes thin lines and small points easy to hit
const POINTER_GAP = 16;

function addTooltip(view, picture, data) {
  const { map, shapes } = picture;
  const tooltip = element("div", view, "geochoice-tooltip");
  const highlight = L.layerGroup().addTo(map);
  let current = NO_UNIT;
  tooltip.hidden = true;

  function show(unit) {
    if (unit === current) return;
    current = unit;
    tooltip.hidden = unit === NO_UNIT;
    tooltip.replaceChildren();
    highlight.clearLayers();
    map.getContainer().classList.toggle("geochoice-pointing", unit !== NO_UNIT);
    if (unit === NO_UNIT) return;
    addValues(tooltip, data, picture.theme, unit);
    for (const layer of shapes.outline(unit, { color: "#000", weight: 2 })) highlight.addLayer(layer);
  }

  // After the pointer if there is room, else before it, and always within the map.
  function place(pointer, length, room) {
    const start = pointer + POINTER_GAP + length <= room ? pointer + POINTER_GAP : pointer - POINTER_GAP - length;
    return `${Math.max(0, start)}px`;
  }

  map.getContainer().addEventListener("pointermove", (event) => {
    if (event.pointerType === "touch" || event.buttons) return;
    const isCovered = event.target.closest(".leaflet-control, .leaflet-popup, .leaflet-marker-icon");
    show(isCovered ? NO_UNIT : picture.unitNear(map.mouseEventToLatLng(event), POINTER_REACH));
    const pointer = map.mouseEventToContainerPoint(event);
    tooltip.style.left = place(pointer.x, tooltip.offsetWidth, view.clientWidth);
    tooltip.style.top = place(pointer.y, tooltip.offsetHeight, view.clientHeight);
  });
  map.getContainer().addEventListener("pointerleave", () => show(NO_UNIT));
  map.on("movestart click", () => show(NO_UNIT));
}
