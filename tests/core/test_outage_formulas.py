"""The beliefs about one part, against the forward algorithm of its hidden Markov chain."""

import numpy as np
import pytest

from aoisched.core.formulas.outage import ONSETS, OUT, Parts, predict, update


@pytest.mark.parametrize("seed", range(5))
def test_predict_and_update_are_the_exact_filter(seed):
    rng = np.random.default_rng(seed)
    ends, onsets = 1 / np.array([6, 24, 1_000]), rng.uniform(0, 0.03, 3)
    rate = rng.uniform(0.1, 0.97)
    # State 0 is up, and the others are the kinds of outage.
    moves = np.diag([1 - onsets.sum(), *(1 - ends)])
    moves[0, 1:], moves[1:, 0] = onsets, ends
    heard_in, exact, state = np.array([rate, 0, 0, 0]), np.array([1.0, 0, 0, 0]), 0
    parts = Parts(np.zeros((3, 3, 1)), np.ones(1), ends)
    parts.kinds[ONSETS, :, 0] = onsets
    for _ in range(300):
        state, exact = rng.choice(4, p=moves[state]), exact @ moves
        predict(parts)
        if rng.random() < 0.5:
            is_heard = rng.random() < heard_in[state]
            exact *= heard_in if is_heard else 1 - heard_in
            exact /= exact.sum()
            update(parts, 0, 0.0 if is_heard else 1 / (1 - rate * parts.up[0]))
        assert [*parts.up, *parts.kinds[OUT, :, 0]] == pytest.approx(exact, abs=1e-9)
