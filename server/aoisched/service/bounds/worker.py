"""The process that `runner` starts: a problem on standard input, its bound on standard output."""

import io
import json
import os
import signal
import sys
from itertools import pairwise

# Enough for a gap that is shown to a tenth of a percent.
_TOLERANCE = 1e-7


def main() -> None:
    if hasattr(signal, "SIGPIPE"):  # If the server has gone, it ends without a word.
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    if hasattr(os, "nice"):
        os.nice(5)  # Any lower, and a busy machine would never get to it.
    # Imported only now, because importing SciPy is much of the work.
    import numpy as np

    from aoisched.core.formulas.bound import lower_bound
    from aoisched.core.network.costs import CostTables

    problem = io.BytesIO(sys.stdin.buffer.read())
    costs, lengths, rates, transmission_costs, shares = (np.load(problem) for _ in range(5))
    starts, indices = np.load(problem), np.load(problem)
    blocks = [indices[first:stop].tolist() for first, stop in pairwise(starts)]
    seconds, limit = float(sys.argv[1]), int(sys.argv[2])
    tables = CostTables(costs, lengths)
    bound = lower_bound(
        tables, rates, transmission_costs, limit, shares, seconds, _TOLERANCE, blocks
    )
    json.dump([bound.cost, bound.converged], sys.stdout)


if __name__ == "__main__":
    main()
