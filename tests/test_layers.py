import ast
import subprocess
import sys
from pathlib import Path

import pyomo_sdro

PACKAGE = Path(pyomo_sdro.__file__).parent
ROWS = [
    {"cli", "studies", "plots"},
    {"solvers", "formats"},
    {"conversion"},
    {"transform"},
    {"modeling"},
    {"algorithms"},
    {"drivers"},
    {"policy"},
    {"engine"},
    {"reductions"},
    {"graph"},
    {"processes"},
    {"risk", "ambiguity", "distributions"},
    {"regions"},
    {"backends"},
    {"common"},
]
ROOMS = [
    {"assembly"},
    {"constraints"},
    {"integer", "hedging", "inner", "robust", "cycles", "feasibility", "steep"},
    {"stopping"},
    {"two_stage", "multistage", "extensive"},
    {"traversal"},
    {"stages"},
    {"control"},
    {"lp", "parallel"},
]
WITH_PYOMO = set().union(*ROWS[:5])


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_a_package_imports_only_from_rows_below_it():
    row = {name: at for at, names in enumerate(ROWS) for name in names}
    helpers = {path.stem for path in PACKAGE.glob("*.py")} - {"__init__", "__main__"}
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(row)
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for parts in imports(path) if own not in ("__init__", "__main__") else ():
            with_pyomo = own in WITH_PYOMO or path.parent == PACKAGE / "backends" / "pyomo_solver"
            assert parts[0] != "pyomo" or with_pyomo, f"{path} imports Pyomo"
            if parts[0] == "pyomo_sdro" and parts[1] != own and parts[1] not in helpers:
                assert row[parts[1]] > row.get(own, len(ROWS)), f"{path} imports {'.'.join(parts)}"


def test_a_room_of_the_engine_imports_only_from_rows_below_it():
    row, engine = {name: at for at, names in enumerate(ROOMS) for name in names}, PACKAGE / "engine"
    rooms = {path.parent.name for path in engine.glob("*/__init__.py")} | {path.stem for path in engine.glob("*.py")}
    assert rooms - {"__init__"} == set(row)
    for path in engine.glob("*/**/*.py"):
        own = path.relative_to(engine).parts[0]
        for parts in imports(path):
            if parts[:2] == ["pyomo_sdro", "engine"] and parts[2] != own:
                assert row[parts[2]] > row[own], f"{path} imports {'.'.join(parts)}"


def test_only_backends_import_or_call_a_solver():
    solvers = {"highspy", "daqp", "clarabel", "scs", "linprog", "milp"}
    for path in PACKAGE.rglob("*.py"):
        if path.relative_to(PACKAGE).parts[0] == "backends":
            continue
        imported = {name for parts in imports(path) for name in (parts[0], parts[-1])}
        assert not imported & solvers, f"{path} imports a solver"
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))) if "cvxpy" in imported else ():
            if isinstance(node, ast.Attribute) and node.attr == "solve":
                assert "problem" not in ast.unparse(node.value).lower(), f"{path} solves a cvxpy problem itself"


def test_heavy_libraries_are_imported_only_when_used():
    code = "import sys, pyomo_sdro; print(sorted({'cvxpy', 'numba', 'matplotlib', 'distributed'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"
