"""QGIS styles inside a GeoPackage, in the table where QGIS itself keeps them."""

from __future__ import annotations

import sqlite3
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path

STYLE_TABLE = "layer_styles"

_CREATE = f"""CREATE TABLE IF NOT EXISTS {STYLE_TABLE} (
    id INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL, f_table_catalog TEXT(256), f_table_schema TEXT(256),
    f_table_name TEXT(256), f_geometry_column TEXT(256), styleName TEXT(30), styleQML TEXT, styleSLD TEXT,
    useAsDefault BOOLEAN, description TEXT, owner TEXT(30), ui TEXT(30),
    update_time DATETIME DEFAULT (strftime('%Y-%m-%dT%H:%M:%fZ', 'now')))"""
_REGISTER = (
    "INSERT OR IGNORE INTO gpkg_contents (table_name, data_type, identifier) VALUES (?, 'attributes', ?)"
)
_INSERT = f"""INSERT INTO {STYLE_TABLE} (f_table_catalog, f_table_schema, f_table_name, f_geometry_column,
    styleName, styleQML, styleSLD, useAsDefault, description, owner)
    SELECT '', '', table_name, column_name, ?, ?, '', ?, '', 'geochoice'
    FROM gpkg_geometry_columns WHERE table_name = ?"""


def save_styles(path: Path, layer: str, styles: Mapping[str, str]) -> None:
    """Give a layer these QML documents, by name. It opens in the first.

    Styles that geochoice saved for the layer before are dropped, since they describe other values. Any that
    the user saved stay.
    """
    with closing(sqlite3.connect(path)) as database, database:
        if styles:
            database.execute(_CREATE)
            database.execute(_REGISTER, (STYLE_TABLE, STYLE_TABLE))
            database.execute(f"UPDATE {STYLE_TABLE} SET useAsDefault = 0 WHERE f_table_name = ?", (layer,))
        columns = {row[1] for row in database.execute(f"PRAGMA table_info({STYLE_TABLE})")}
        if {"f_table_name", "owner"} <= columns:
            database.execute(
                f"DELETE FROM {STYLE_TABLE} WHERE f_table_name = ? AND owner = 'geochoice'", (layer,)
            )
        for place, (name, qml) in enumerate(styles.items()):
            database.execute(_INSERT, (name, qml, place == 0, layer))
