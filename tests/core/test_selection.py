import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.optimize import linear_sum_assignment

from aoisched.core.formulas import selection
from aoisched.core.formulas.assignment import cheapest_assignment
from aoisched.core.formulas.selection import BARRED
from aoisched.core.formulas.spectrum import Spectrum
from tests.support import plain

small_scores = arrays(
    float,
    st.tuples(st.integers(1, 4), st.integers(1, 5)),
    elements=st.sampled_from([BARRED, -1.0, 0.0, 1.0, 2.0, 3.5, 7.0]),
)


@numba.njit
def _by_value(scores, floor, ages, pairs):
    apart = Spectrum(False, len(scores), np.arange(len(scores) + 1), np.arange(len(scores)))
    return selection.by_value(scores, floor, ages, apart, pairs)


@numba.njit
def _by_total(scores, ages, pairs):
    return selection.by_total(scores, ages, pairs)


def by_value(scores, floor, ages=None):
    pairs = np.empty((min(scores.shape), 2), np.int64)
    count = _by_value(
        scores, float(floor), np.zeros(scores.shape[1]) if ages is None else ages, pairs
    )
    return [(m, n, scores[m, n]) for m, n in pairs[:count].tolist()]


def by_total(scores, most=256):
    pairs = np.empty((min(most, *scores.shape), 2), np.int64)
    count = _by_total(scores, np.zeros(scores.shape[1]), pairs)
    return [(m, n, scores[m, n]) for m, n in pairs[:count].tolist()]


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
    ages, given = np.random.default_rng(0).integers(1, 5, 900).astype(float), scores.copy()
    found = by_value(given, 0 if refined else BARRED, ages)
    assert {m: n for m, n, _ in found} == plain.by_value(allowed, refined, ages.item)
    assert np.array_equal(given, scores)


@pytest.mark.parametrize("seed", range(40))
def test_the_assignment_solver_finds_what_scipy_finds(seed):
    rng = np.random.default_rng(seed)
    height = int(rng.integers(1, 14))
    shape = height, height + int(rng.choice([0, 0, 1, 20]))
    rank_one = -np.outer(rng.random(shape[0]), rng.random(shape[1]))
    for costs in rng.normal(size=shape), rng.integers(3, size=shape) * 1e250, rank_one:
        columns = np.empty(height, np.int64)
        cheapest_assignment(costs, columns)
        assert len(set(columns)) == height
        least = costs[linear_sum_assignment(costs)].sum()
        assert costs[np.arange(height), columns].sum() == pytest.approx(least, rel=1e-12)


def shared_out(scores, stakes, ages):
    pairs = np.zeros((1, 2), np.int64)
    selection.share_equal_stakes(*map(np.array, ([scores], stakes, ages)), pairs)
    return pairs[0, 1]


def test_among_equal_stakes_the_age_that_a_grant_takes_off_decides():
    assert shared_out([9.0, 8.0, 5.0], [10, 10, 10], [20, 30, 40]) == 1
    assert shared_out([9.0, 8.0, 5.0], [10, 10, 10], [20, 30, 50]) == 2
    assert shared_out([9.0, 8.0, 5.0], [10, 9, 0], [20, 30, 50]) == 0


@pytest.mark.parametrize("score", [0.0, -1.0, BARRED])
def test_a_tie_never_goes_to_a_user_whose_score_is_not_positive(score):
    assert shared_out([0.01, score], [10, 10], [1, 10**9]) == 0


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
