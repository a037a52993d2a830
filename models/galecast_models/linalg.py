"""Small symmetric systems. At these sizes a call into LAPACK costs more than the arithmetic."""

import math

from galecast_models.base import Floats
from galecast_models.compiler import inline


@inline
def cholesky(matrix: Floats, n: int, lower: Floats) -> bool:
    """Factor the leading n x n block, reading its lower triangle. False if it is not positive definite."""
    for i in range(n):
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= lower[i, k] * lower[j, k]
            if j < i:
                lower[i, j] = total / lower[j, j]
            elif total > 0:
                lower[i, i] = math.sqrt(total)
            else:
                return False
    return True


@inline
def solve(lower: Floats, n: int, right: Floats, out: Floats) -> None:
    """Solve L L' out = right."""
    for i in range(n):
        total = right[i]
        for k in range(i):
            total -= lower[i, k] * out[k]
        out[i] = total / lower[i, i]
    for i in range(n - 1, -1, -1):
        total = out[i]
        for k in range(i + 1, n):
            total -= lower[k, i] * out[k]
        out[i] = total / lower[i, i]


@inline
def dot(left: Floats, right: Floats, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += left[i] * right[i]
    return total
