import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.optimize import linear_sum_assignment

from aoisched.core.formulas import selection
from aoisched.core.formulas.selection import BARRED
from tests.support import plain

small_scores = arrays(
    float,
    st.tuples(st.integers(1, 4), st.integers(1, 5)),
    elements=st.sampled_from([BARRED, -1.0, 0.0, 1.0, 2.0, 3.5, 7.0]),
)


def by_value(scores, floor):
    pairs = selection.by_value(scores, float(floor), np.arange(scores.shape[1]), min(scores.shape))
    return [(m, n, scores[m, n]) for m, n in pairs.tolist()]


def by_total(scores, most=256):
    pairs = selection.by_total(scores, np.arange(scores.shape[1]), min(most, *scores.shape))
    return [(m, n, scores[m, n]) for m, n in pairs.tolist()]


def large_scores(levels):
    rng = np.random.default_rng(levels)
    scores = rng.integers(1, 4, (12, 1)) * rng.integers(-2, levels, 900) + rng.integers(
        0, 2, (12, 900)
    )
    return np.where(rng.random(900) < 0.1, BARRED, scores)


@pytest.mark.parametrize("levels", [0, 3, 100, 10**6])
@pytest.mark.parametrize("refined", [False, True])
def test_a_shortlist_changes_no_choice_and_no_tie(levels, refined):
    scores = large_scores(levels)
    allowed = {pair: score for pair, score in np.ndenumerate(scores) if score > BARRED}
    found = by_value(scores.copy(), 0 if refined else BARRED)
    assert {m: n for m, n, _ in found} == plain.by_value(allowed, refined)


@given(small_scores, st.integers(1, 4))
def test_the_matching_has_the_greatest_total_of_all(scores, most):
    allowed = (each for each in plain.matchings(*scores.shape) if len(each) <= most)
    totals = [sum(scores[pair] for pair in each.items()) for each in allowed]
    found = by_total(scores.copy(), most)
    assert len(found) <= most
    assert sum(score for _, _, score in found) == max(totals)
    assert all(scores[m, n] == score > 0 for m, n, score in found)


@pytest.mark.parametrize("levels", [3, 100, 10**6])
def test_a_shortlist_keeps_the_greatest_total(levels):
    weights = np.maximum(large_scores(levels), 0)
    best = weights[linear_sum_assignment(weights, maximize=True)].sum()
    assert sum(score for _, _, score in by_total(large_scores(levels))) == best


@pytest.mark.parametrize("shape", [(3, 7), (7, 3), (20, 2_000)])
def test_equal_weights_go_to_those_listed_first(shape):
    assert by_total(np.ones(shape)) == [(k, k, 1.0) for k in range(min(shape))]
