"""The rules of docs/architecture.md. Imports count wherever they stand, also in functions and for typing."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

TESTS = Path(__file__).resolve().parent
SOURCE = TESTS.parent / "geochoice"
ROWS = [
    {"_errors", "_typing"},
    {"_options", "_registered"},
    {"linalg"},
    {"values", "geometry"},
    {"io", "datasets"},
    {"weights"},
    {"formula", "covariates"},
    {"design"},
    {"families"},
    {"latent"},
    {"inference"},
    {"maps"},
    {"post"},
    {"report"},
    {"results"},
    {"models"},
    {"simulate", "adoption"},
    {"distributed"},
    {"keeping"},
    {"accessor"},
    {"__init__"},
    {"_demo"},
    {"cli"},
    {"__main__"},
]
ROW = {name: number for number, names in enumerate(ROWS) for name in names}
PUBLIC = {"adoption", "covariates", "distributed", "maps", "models/change", "results", "simulate", "weights"}
ARRAYS_ONLY = {"linalg", "inference"}


def module_name(path):
    return ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts).removesuffix(".__init__")


FILES = {module_name(path): path for path in sorted(SOURCE.rglob("*.py"))}


def imports(path):
    """Pairs of a module and the name taken from it, if any."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from ((alias.name, "") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield (whole, "") if whole in FILES else (node.module, alias.name)


IMPORTS = [(importer, *imported) for importer, path in FILES.items() for imported in imports(path)]
OWN = [(importer, module, name) for importer, module, name in IMPORTS if module in FILES]


def folder(module):
    return FILES[module].relative_to(SOURCE).parts[0].removesuffix(".py")


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def test_a_folder_imports_only_from_the_rows_above_it():
    assert {folder(module) for module in FILES} <= set(ROW)
    assert [(a, b) for a, b, _ in OWN if folder(a) != folder(b) and ROW[folder(b)] >= ROW[folder(a)]] == []


def test_the_numerical_folders_know_no_frames():
    frames = {"pandas", "geopandas", "shapely"}
    assert [(a, b) for a, b, _ in IMPORTS if folder(a) in ARRAYS_ONLY and b.partition(".")[0] in frames] == []


def test_files_have_an_underscore_in_the_folders_that_users_import_and_nowhere_else():
    entries = {path.relative_to(SOURCE) for path in FILES.values() if not path.stem.startswith("__")}
    entries |= {path.parent for path in entries}
    inside = [path for path in entries if len(path.parts) > 1]
    assert [path for path in inside if is_private(path.stem) != (path.parent.as_posix() in PUBLIC)] == []


def test_a_private_name_stays_in_its_file():
    assert [found for found in OWN if is_private(found[2])] == []


def test_there_are_no_import_circles():
    needs = {module: {b for a, b, _ in OWN if a == module} for module in FILES}
    assert len(list(TopologicalSorter(needs).static_order())) == len(FILES)  # a circle raises, and is named


def test_each_folder_of_tests_mirrors_one_of_the_source():
    folders = {path.parent.relative_to(TESTS) for path in TESTS.rglob("test_*.py")} - {
        Path("release"),
        Path("peers"),
    }
    sources = {path.relative_to(SOURCE).with_suffix("") for path in SOURCE.rglob("*")} | {Path()}
    assert folders <= sources
