"""The package as a user installs it, away from the checkout and without cyipopt."""

import json
import os
import subprocess
import sys

import pytest
from support import ROOT


def run(*words, folder):
    environment = {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "VIRTUAL_ENV")}
    done = subprocess.run(list(map(str, words)), cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_package_builds_the_shipped_table(source, tmp_path):
    run(sys.executable, "-m", "venv", "env", folder=tmp_path)
    programs = tmp_path / "env" / "bin"
    if source == "wheel":
        run(programs / "pip", "wheel", "--no-deps", ROOT, folder=tmp_path)
    elif not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    package = next(tmp_path.glob("optune-*.whl")) if source == "wheel" else f"git+{ROOT.as_uri()}"
    run(programs / "pip", "install", "--no-compile", package, folder=tmp_path)

    table = json.loads(run(programs / "optune", "grid", "two_tanks", "--json", folder=tmp_path))

    assert [cell["verified"] for cell in table["cells"]] == [True] * 36
    assert sum(cell["cost"] for cell in table["cells"]) == pytest.approx(23115, rel=1e-3)
    assert "Ipopt (casadi)" in table["solver"]


def test_importing_optune_loads_no_library(tmp_path):
    loaded = run(sys.executable, "-c", "import sys, optune; print(*sys.modules)", folder=tmp_path).split()

    assert {"numpy", "casadi", "pyomo", "scipy", "pandas", "matplotlib"}.isdisjoint(loaded)
