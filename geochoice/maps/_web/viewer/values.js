// A unit's values and reasons as tables. values.py writes the columns.

function textOf(column, unit) {
  return column.texts[column.codes[unit]] ?? "missing";
}

function addRow(table, name, text, className = "") {
  const row = element("tr", table, className);
  element("th", row, "", name).scope = "row";
  element("td", row, "", text);
}

// The unit's name, the value that its color shows, and then the others.
// Any reasons come before those, which on a phone do not all fit.
function addValues(parent, data, theme, unit, reasons) {
  let table = element("table", parent, "geochoice-values");
  const shown = data.columns[theme.column];
  addRow(table, data.ids.name, textOf(data.ids, unit), "geochoice-id");
  addRow(table, shown.name, textOf(shown, unit), "geochoice-shown");
  if (reasons?.ranks.some(({ variable }) => variable[unit] >= 0)) {
    addReasons(parent, reasons, unit);
    element("h2", parent, "", "Other values");
    table = element("table", parent, "geochoice-values");
  }
  for (const column of data.columns) {
    if (column !== shown) addRow(table, column.name, textOf(column, unit));
  }
}

function addReasons(parent, reasons, unit) {
  const ranks = reasons.ranks.filter(({ variable }) => variable[unit] >= 0);
  element("h2", parent, "", reasons.heading);
  const table = element("table", parent, "geochoice-reasons");
  for (const { variable, size } of ranks) {
    const amount = textOf(size, unit);
    const effect = amount.startsWith("-") ? `lowers it by ${amount.slice(1)}` : `raises it by ${amount}`;
    addRow(table, reasons.variables[variable[unit]], effect);
  }
}
