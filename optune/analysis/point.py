"""A state of the plant, and the plant's linearisation there."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy import linalg

from optune.core.errors import SteadyStateError
from optune.model.buffered import Array, Buffered, Complex, per_thread
from optune.model.plant import Plant

_ZERO_POLE = 1e-13  # of the fastest pole: below this, rounding cannot tell a pole from an integrator


class Equations:
    """Evaluates (ode, alg, expressions), stacked, and their Jacobian by (x, z, p), stacked."""

    def __init__(self, plant: Plant) -> None:
        x, z, p = plant.symbols()
        stacked, values = ca.vertcat(x, z, p), ca.densify(ca.vertcat(*plant.equations(x, z, p)))
        jacobian = ca.jacobian(values, stacked)
        self._values = Buffered(ca.Function("values", [stacked], [values]))
        self._jacobian = Buffered(ca.Function("jacobian", [stacked], [jacobian]))
        self._shape = jacobian.shape
        self._entries = tuple(np.array(indices, dtype=int) for indices in jacobian.sparsity().get_triplet())

    @staticmethod
    def of(plant: Plant) -> "Equations":
        return per_thread(plant.cache, "equations", lambda: Equations(plant))

    def values(self, stacked: Array) -> Array:
        return self._values(stacked)[0]

    def jacobian(self, stacked: Array) -> Array:
        dense = np.zeros(self._shape)
        dense[self._entries] = self._jacobian(stacked)[0]
        return dense


def balance(matrix: Any) -> tuple[Array, Array]:
    """Return factors for the rows and the columns that bring the largest entry of each to 1, or 0 for an empty one."""
    largest = np.abs(matrix).max(axis=1, keepdims=True, initial=0)
    rows = (largest > 0) / (largest + 1e-300)
    largest = np.abs(matrix * rows).max(axis=0, initial=0)
    return rows, (largest > 0) / (largest + 1e-300)


def solve_balanced(matrix: Any, right: Any, factors: tuple[Array, Array] | None = None) -> Any:
    """Solve linear equations whose rows and columns are in any units; if they are singular, in least squares."""
    rows, columns = factors or balance(matrix)
    balanced = matrix * rows * columns
    try:
        return columns[:, None] * np.linalg.solve(balanced, rows * right)
    except np.linalg.LinAlgError:
        return columns[:, None] * (np.linalg.pinv(balanced) @ (rows * right))


def back_substitute(triangle: Complex, s: Complex, right: Complex) -> Complex:
    """Solve ``(s*I - triangle) v = right`` for each s. `right` and the result have the shape (n, columns, len(s))."""
    order = len(triangle)
    solution = np.empty((order, right.shape[1], len(s)), dtype=complex)
    if 4 * len(s) < order and right.shape[2] == 1:  # a large plant at a few points: one call each beats one per row
        shifted = np.negative(triangle, order="F")
        for index, point in enumerate(s):
            np.fill_diagonal(shifted, point - triangle.diagonal())
            for column in range(right.shape[1]):
                solution[:, column, index] = linalg.blas.ztrsv(shifted, right[:, column, 0])
        return solution
    flat = solution.reshape(order, solution.shape[1] * len(s))
    for row in reversed(range(order)):
        # Not a matrix product: BLAS would start threads for each of these small ones, and lose far more than it gains.
        known = np.einsum("i,ij->j", triangle[row, row + 1 :], flat[row + 1 :]).reshape(solution.shape[1:])
        solution[row] = (right[row] + known) / (s - triangle[row, row])
    return solution


@dataclass(frozen=True, eq=False)
class Point:
    """Values of the plant's states, algebraics, inputs and parameters, in that order. Usually a steady state."""

    plant: Plant
    stacked: Array

    @cached_property
    def values(self) -> Array:
        """The value of each of `plant.names`."""
        unknowns = len(self.plant.states) + len(self.plant.algebraics)
        return np.concatenate([self.stacked, Equations.of(self.plant).values(self.stacked)[unknowns:]])

    def __getitem__(self, name: str) -> float:
        return float(self.values[self.plant.index[name]])

    def parts(self) -> list[Array]:
        """Return x, z and p."""
        states = len(self.plant.states)
        unknowns = states + len(self.plant.algebraics)
        return [self.stacked[:states], self.stacked[states:unknowns], self.stacked[unknowns:]]

    @cached_property
    def _jacobians(self) -> tuple[Array, Array]:
        """The derivatives of ode and of every named quantity by (x, p), with the algebraics eliminated."""
        order, algebraics = len(self.plant.states), len(self.plant.algebraics)
        jacobian = Equations.of(self.plant).jacobian(self.stacked)
        eliminated = slice(order, order + algebraics)
        if not np.isfinite(jacobian[:, : eliminated.stop]).all():
            name = self.plant.names[int(np.argmin(np.isfinite(jacobian[:, : eliminated.stop]).all(axis=0)))]
            raise SteadyStateError(
                f"The model has no finite derivative by {name} at {name} = {self[name]:g}, as a square root has none "
                "at 0. Choose an operating point a little away from there, or smooth that equation."
            )
        full = np.vstack([jacobian[:order], np.eye(len(self.stacked)), jacobian[eliminated.stop :]])
        reduced = np.delete(full, eliminated, axis=1)
        if algebraics:
            coupled = np.delete(jacobian[eliminated], eliminated, axis=1)
            reduced -= full[:, eliminated] @ solve_balanced(jacobian[eliminated, eliminated], coupled)
        return reduced[:order], reduced[order:]

    def require_smooth(self) -> None:
        """Refuse a point at which the model cannot be linearised."""
        _ = self._jacobians

    def state_space(self, inputs: Sequence[str], outputs: Sequence[str]) -> tuple[Array, Array, Array, Array]:
        """Return A, B, C and D from some inputs or parameters to any named quantities."""
        rates, named = self._jacobians
        order = len(self.plant.states)
        columns = [self.plant.index[name] - len(self.plant.algebraics) for name in inputs]
        named = named[[self.plant.index[name] for name in outputs]]
        return rates[:, :order], rates[:, columns], named[:, :order], named[:, columns]

    @cached_property
    def _schur(self) -> tuple[Complex, Complex, Complex]:
        """A as left @ triangle @ right. Unlike eigenvectors, this is sound also where poles repeat."""
        matrix = self._jacobians[0][:, : len(self.plant.states)]
        if not matrix.size:
            return matrix.astype(complex), matrix.astype(complex), matrix.astype(complex)
        with np.errstate(invalid="ignore"):  # SciPy casts the scale factors to integers that it does not use
            balanced, (scale, order) = linalg.matrix_balance(matrix, separate=True)
        triangle, unitary = linalg.schur(balanced, check_finite=False)
        if np.tril(triangle, -1).any():
            triangle, unitary = linalg.rsf2csf(triangle, unitary, check_finite=False)
        triangle, unitary = triangle.astype(complex), unitary.astype(complex)
        left, right = np.empty_like(unitary), np.empty_like(unitary)
        left[order], right[:, order] = scale[:, None] * unitary, unitary.conj().T / scale
        return left, triangle, right

    def triangular(self, inputs: Sequence[str], outputs: Sequence[str]) -> tuple[Complex, Complex, Complex, Array]:
        """Return `state_space` in coordinates that make A upper triangular."""
        _, b, c, d = self.state_space(inputs, outputs)
        left, triangle, right = self._schur
        return triangle, right @ b, c @ left, d

    @cached_property
    def poles(self) -> Complex:
        poles = np.diag(self._schur[1])
        return np.where(np.abs(poles) > _ZERO_POLE * np.abs(poles).max(initial=0), poles, 0)

    @cached_property
    def cache(self) -> dict[Any, Any]:
        """What was derived from this point, kept for the next settings that are tried at it."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {"plant": self.plant, "stacked": self.stacked}
