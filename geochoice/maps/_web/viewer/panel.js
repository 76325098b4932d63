// The heading, the switch between themes, and the legend.

function addHeading(header, { title, note }) {
  element("h1", header, "", title);
  if (note) element("p", header, "geochoice-note", note);
}

// Calls choose(position) when the reader picks a theme.
function addSwitch(panel, themes, choose) {
  if (themes.length < 2) return;
  const group = element("fieldset", element("form", panel));
  element("legend", group, "", "Show");
  const choices = element("div", group, "geochoice-switch");
  themes.forEach((theme, position) => {
    const label = element("label", choices);
    const input = element("input", label);
    input.type = "radio";
    input.name = "theme";
    input.checked = position === 0;
    input.addEventListener("change", () => choose(position));
    element("span", label, "", theme.title);
  });
}

function fillLegend(legend, theme, outlined) {
  legend.replaceChildren();
  element("h2", legend, "geochoice-legend-title", theme.title);
  const rows = element("div", legend, "geochoice-legend-rows");

  function addRow(label) {
    const row = element("div", rows, "geochoice-legend-row");
    const swatch = element("span", row, "geochoice-swatch");
    element("span", row, "", label);
    return swatch;
  }

  for (const [color, label] of theme.legend) {
    const swatch = addRow(label);
    if (color) swatch.style.background = color;
  }
  if (outlined) addRow(outlined.label).style.border = "2px solid #000";
  if (theme.note) element("p", legend, "geochoice-note", theme.note);
}
