"""What docs/architecture.md promises: the layers, its table, and how to add things."""

import ast
import functools
import importlib
import re
from pathlib import Path

import numpy as np
import pytest

import xsketch
from tests.helpers import (
    diagonal,
    error,
)
from xsketch._functions.names import NAMES
from xsketch._functions.resolvent.stieltjes import StieltjesFunction
from xsketch._krylov.processes.process import CyclePlan, Process
from xsketch._krylov.schedule import FixedSchedule
from xsketch._problem.methods import Method

PACKAGE = Path(xsketch.__file__).parent
LAYERS = "_api _gradient _routes _functions _restart _methods _basis _matrix _backends".split()


def test_imports_run_down_the_layers():
    for path in PACKAGE.glob("_*/**/*.py"):
        parts = path.relative_to(PACKAGE).parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and node.module:
                assert node.module.split(".")[0] not in LAYERS[: LAYERS.index(parts[0])], path


@pytest.mark.parametrize("page", ["architecture", "estimates"])
def test_the_docs_point_to_code_that_exists(page):
    text = (Path(__file__).parents[1] / "docs" / f"{page}.md").read_text()
    places = re.findall(r"`(_[\w/]+\.py)`(?:: `([\w.]+)`)?", text)
    assert len(places) > 5
    for file, name in places:
        module = importlib.import_module("xsketch." + file[:-3].replace("/", "."))
        assert functools.reduce(getattr, filter(None, name.split(".")), module)


class PowerProcess(Process):
    """b, A b, A^2 b, ..., each of norm 1."""

    def extend(self, dimension):
        self.basis.reserve(dimension + 1, self.dimension + 1)
        for j in range(self.dimension + 1, dimension + 1):
            self.operator.step(self.basis.vectors, j)
            row = self.basis.vectors[j : j + 1, :]
            norm = self.xp.sqrt(self.backend.real(self.space.inner(row, row)[0, 0]))
            self._finish_step(j, self.backend.column(self.backend.zeros(0), norm))


class PowerMethod(Method):
    def _schedule(self, A, family, is_orthonormal):
        return FixedSchedule(CyclePlan(PowerProcess, steps=6), A.space)


def test_a_process_needs_no_change_elsewhere():
    d = np.linspace(1, 20, 300)
    x = xsketch.funm_multiply("invsqrt", diagonal(d), np.ones(300), method=PowerMethod()).x
    assert error(x, d**-0.5) < 1e-8


def test_a_stieltjes_function_needs_only_its_name(monkeypatch):
    monkeypatch.setitem(NAMES, "log1p_over_z", StieltjesFunction(lambda s: 1 / s, start=1.0))
    d = np.linspace(0, 20, 301)[1:]
    x = xsketch.funm_multiply("log1p_over_z", diagonal(d), np.ones(300)).x
    assert error(x, np.log1p(d) / d) < 1e-8


def test_only_the_backends_name_other_array_libraries():
    for path in PACKAGE.rglob("*.py"):
        if "_backends" not in path.parts and path.name != "autograd.py":
            assert not re.search(r"\b(cupyx?|numba|torch)\b|import mpi4py", path.read_text()), path
