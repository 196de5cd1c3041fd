"""The assignment problem, by the shortest augmenting paths of Jonker and Volgenant.

Kernels cannot call SciPy's solver. A test holds this one to it.
"""

import numpy as np

from aoisched.core.arrays import Ints, Matrix
from aoisched.jit import allocating_routine

_NONE = -1


@allocating_routine
def cheapest_assignment(costs: Matrix, columns: Ints) -> None:
    """Gives each row a column of its own, at the least total cost.

    The costs are finite, and there are at least as many columns as rows.
    """
    width = costs.shape[1]
    duals, distances = np.empty(width), np.empty(width)
    owners, sources = np.empty(width, np.int64), np.empty(width, np.int64)
    is_settled = np.empty(width, np.bool_)
    for j in range(width):
        duals[j], owners[j] = 0.0, _NONE
    for start in range(len(costs)):
        # Dijkstra's search over the reduced costs, from this row to the nearest free column.
        for j in range(width):
            distances[j], sources[j], is_settled[j] = np.inf, start, False
        row, offset, nearest = start, 0.0, _NONE
        while row != _NONE:
            for j in range(width):
                distance = offset + costs[row, j] - duals[j]
                is_shorter = (distance < distances[j]) & ~is_settled[j]
                sources[j] = row if is_shorter else sources[j]
                distances[j] = distance if is_shorter else distances[j]
            nearest, least = _NONE, np.inf
            for j in range(width):
                if not is_settled[j] and (distances[j] < least or nearest == _NONE):
                    nearest, least = j, distances[j]
            row, is_settled[nearest] = owners[nearest], True
            if row != _NONE:
                offset = least - (costs[row, nearest] - duals[nearest])
        for j in range(width):
            duals[j] += distances[j] - distances[nearest] if is_settled[j] else 0.0
        # Each row on the path moves to the column that it led to.
        columns[start] = _NONE
        while nearest != _NONE:
            owners[nearest] = row = sources[nearest]
            columns[row], nearest = nearest, columns[row]
