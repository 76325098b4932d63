"""A message names an argument as an ``Option``, and gives Python as ``Advice``, so that flags can stand for them."""

import ast
import re
from pathlib import Path

import geochoice as gc
from geochoice.cli.parser import parse

SOURCE = Path(gc.__file__).parent
# The command never shows the messages of these, and writes its own in flags.
PYTHON_ONLY = ("adoption", "simulate", "covariates", "datasets.py", "accessor.py", "keywords.py", "cli")
PYTHON = re.compile(
    r"\b(geochoice|gc|pandas|pd|layer|fit|data)\.[a-z_]{2,}\b|\blayer\[|\b(set_crs|to_crs|astype|read_layer)\b"
)


def sentences(node):
    """Each text of several words, unless it is a docstring, a part of an Option or Advice, or a pattern."""
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
        return
    if isinstance(node, ast.Call) and re.fullmatch(r"Option|Advice|re\.\w+", ast.unparse(node.func)):
        return
    if isinstance(node, ast.JoinedStr | ast.Constant):
        pieces = getattr(node, "values", [node])
        text = "".join(str(piece.value) if isinstance(piece, ast.Constant) else "{}" for piece in pieces)
        if " " in text and not re.search(r"</?\w+[ >]|\bSELECT\b|\bWHERE\b", text):
            yield node.lineno, text
    else:
        for child in ast.iter_child_nodes(node):
            yield from sentences(child)


def faults(code):
    names = {*vars(parse(["fit", "layer", "formula"])), "key", "output", "tolerance", "radius"}
    bare = re.compile(rf"(?<![\w+-])({'|'.join(names)})=(?!=)")
    tree = ast.parse(code)
    for line, text in sentences(tree):
        if found := bare.search(text) or PYTHON.search(text):
            yield line, found[0]
    for field in ast.walk(tree):  # an f-string would flatten the parts
        if isinstance(field, ast.FormattedValue) and re.match(
            r"(Option|Advice|Message)\(", ast.unparse(field.value)
        ):
            yield field.lineno, "a part in an f-string"


def test_the_scan_finds_what_it_is_for():
    code = """
raise InputError(f"{path} has no CRS. Pass crs={guess!r}.")
warn("Use layer.make_valid() first.")
warn(f"Pass {Option('lag')}.")
raise InputError("Pass ", Option("crs", "EPSG:4326"), Advice(" or use set_crs", command=""))
"""
    assert [line for line, _ in faults(code)] == [2, 3, 4]


def test_no_message_holds_a_bare_argument_or_python():
    paths = [path.relative_to(SOURCE) for path in sorted(SOURCE.rglob("*.py"))]
    found = [
        f"{path}:{line} {what}"
        for path in paths
        if path.parts[0] not in PYTHON_ONLY and path.name not in PYTHON_ONLY
        for line, what in faults((SOURCE / path).read_text("utf-8"))
    ]
    assert not found, "\n".join(found)
