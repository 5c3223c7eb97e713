"""The package as a stranger installs it: in a clean environment, outside the checkout, with no extras."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from cohorts import DATA
from numpy.testing import assert_allclose

from prevalent_pairwise import Cohort, PairwiseCoxFitter

ROOT = Path(__file__).parent.parent
COLUMNS = {"entry": "age_recruited", "onset": "age_diagnosed", "exit": "age_last_seen", "died": "died"}
CLEAN = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "PYTEST", "NUMBA"))}
INSTALL = ["-m", "pip", "install", "--quiet", "--no-compile", "--disable-pip-version-check"]


def run(*command, folder, succeeds=True):
    result = subprocess.run(command, cwd=folder, env=CLEAN, capture_output=True, text=True)
    assert (result.returncode == 0) == succeeds, result.stdout + result.stderr
    return result.stdout + result.stderr


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A folder with a wheel, built from a source distribution of the working tree, and an environment that has it."""
    home = tmp_path_factory.mktemp("stranger")
    shutil.copytree(ROOT, home / "source", ignore=shutil.ignore_patterns(".*", "nbs", "_*[co]", "_docs", "*.egg-info"))
    run(sys.executable, "-m", "build", "--outdir", home, home / "source", folder=home)
    shutil.rmtree(home / "source")
    run(sys.executable, "-m", "venv", "env", folder=home)
    run(home / "env/bin/python", *INSTALL, *home.glob("*.whl"), "pandas>=3", folder=home)
    return home


def assert_fits(home, *flags):
    columns = [f"--{flag}={column}" for flag, column in COLUMNS.items()]
    command = [home / "env/bin/prevalent-pairwise", "fit", DATA / "ages.csv", *columns, "--formula", "snp + sex"]
    printed = run(*command, "--out", "results.tsv", *flags, folder=home)
    wanted = PairwiseCoxFitter().fit(Cohort.from_ages(pd.read_csv(DATA / "ages.csv"), **COLUMNS), "snp + sex")
    assert_allclose(pd.read_csv(home / "results.tsv", sep="\t")["coef"], wanted.params_, rtol=1e-7)
    (home / "results.tsv").unlink()
    return printed


def test_the_wheel_holds_every_module_and_data_file(home):
    package = [path for path in (ROOT / "prevalent_pairwise").rglob("*.*") if "__pycache__" not in path.parts]
    shipped = zipfile.ZipFile(next(home.glob("*.whl"))).namelist()
    assert "prevalent_pairwise/py.typed" in shipped
    assert {path.relative_to(ROOT).as_posix() for path in package} <= set(shipped)


def test_the_wheel_fits_a_csv_and_compiles_only_once(home):
    assert "Compiling" in assert_fits(home)
    assert "Compiling" not in assert_fits(home)


def test_every_public_name_loads_and_a_missing_extra_is_explained(home):
    run(home / "env/bin/python", "-c", "from prevalent_pairwise import *", folder=home)
    assert "pip install '.[demo]'" in run(home / "env/bin/prevalent-pairwise", "demo", folder=home, succeeds=False)


def test_an_install_from_git_fits_a_csv(home):
    run(home / "env/bin/python", "-m", "pip", "uninstall", "--yes", "prevalent_pairwise", folder=home)
    run(home / "env/bin/python", *INSTALL, f"git+{ROOT.as_uri()}", folder=home)
    assert_fits(home, "--variance", "none")


def test_the_core_passes_on_pandas_3(home):
    """The other tests run on pandas 2, which lifelines needs."""
    run(home / "env/bin/python", *INSTALL, "pytest", "hypothesis", "pyarrow", folder=home)
    files = [ROOT / "tests" / f"test_{name}.py" for name in ("reference", "fitter", "cohort", "dates", "matrices")]
    assert " passed" in run(home / "env/bin/pytest", "-q", "-p", "no:cacheprovider", *files, folder=home)
