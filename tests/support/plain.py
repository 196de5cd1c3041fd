"""The algorithms as the paper and the definitions state them: slow, and plain to check.

Nothing here uses the code under test.
"""

import functools
import itertools
from fractions import Fraction

import numpy as np
from scipy.optimize import linprog


def index(costs, rate, transmission_cost, age):
    """ν(s) in exact arithmetic, so that a tie is a tie."""
    costs, rate = [Fraction(cost) for cost in costs], Fraction(rate)
    age = min(age, len(costs))
    at_delivery = costs[-1]
    for cost in reversed(costs[age:]):
        at_delivery = rate * cost + (1 - rate) * at_delivery
    return rate * (age * at_delivery - sum(costs[:age])) - Fraction(transmission_cost)


_remembered_index = functools.lru_cache(10_000)(index)


def by_value(scores, refined, age=lambda user: 0):
    """`scores` maps (channel, user) to a number."""
    chosen = {}
    for channel, user in sorted(
        scores, key=lambda pair: (-scores[pair], pair[0], -age(pair[1]), pair)
    ):
        free = channel not in chosen and user not in chosen.values()
        if free and (scores[channel, user] > 0 or not refined):
            chosen[channel] = user
    return chosen


def by_channel(scores, rates, refined, age):
    chosen = {}
    for channel in sorted(range(len(rates)), key=lambda m: -rates[m]):
        free = [n for m, n in sorted(scores) if m == channel and n not in chosen.values()]
        user = max(free, key=lambda n: (scores[channel, n], age(n)), default=None)
        if user is not None and (scores[channel, user] > 0 or not refined):
            chosen[channel] = user
    return chosen


def per_block(scores, blocks, rates, refined, age):
    """By the score per block, or with `rates` channel by channel, by the rate per block."""

    def rank(pair):
        m, n = pair
        merit = rates[m] if rates else scores[pair]
        return -merit / len(blocks[m]), m, -scores[pair], -age(n), n

    chosen = {}
    for m, n in sorted(scores, key=rank):
        free = n not in chosen.values() and all({*blocks[m]}.isdisjoint(blocks[k]) for k in chosen)
        if free and (scores[m, n] > 0 or not refined):
            chosen[m] = n
    return chosen


def decide(policy, tables, rates, transmission_costs, ages, barred=lambda m, n: False, blocks=()):
    """Each channel's user, under one of the paper's policies."""
    tables = [tuple(table) for table in tables]

    def own_index(m, n):
        return _remembered_index(tables[n], rates[m], transmission_costs[m], ages[n])

    score = {
        "m-S": lambda m, n: tables[n][min(ages[n], len(tables[n])) - 1],
        "m-T": lambda m, n: min(ages[n], len(tables[n])),
    }.get(policy, own_index)
    pairs = itertools.product(range(len(rates)), range(len(tables)))
    scores = {pair: score(*pair) for pair in pairs if not barred(*pair)}
    refined = policy.endswith("-r")
    age = ages.__getitem__ if policy.startswith("idx") else lambda user: 0
    if blocks:
        by_rate = None if policy.startswith("idx-v") else rates
        return per_block(scores, blocks, by_rate, refined, age)
    if policy.startswith("idx-v"):
        return by_value(scores, refined, age)
    return by_channel(scores, rates, refined, age)


def matchings(channels, users):
    """Every way to give channels to users, as dictionaries."""
    for size in range(min(channels, users) + 1):
        for used in itertools.combinations(range(channels), size):
            for senders in itertools.permutations(range(users), size):
                yield dict(zip(used, senders, strict=True))


def q_factors(costs, rate, charge):
    """Q(s, wait) and Q(s, send) of one arm, by relative value iteration."""
    costs = np.array(costs, dtype=float)
    older = np.minimum(np.arange(1, len(costs) + 1), len(costs) - 1)
    values = np.zeros(len(costs))
    for _ in range(3_000):
        waiting = costs + values[older]
        sending = costs + charge + rate * values[0] + (1 - rate) * values[older]
        best = np.minimum(waiting, sending)
        values = (values + best - best[0]) / 2
    return waiting, sending


def relaxed_optimum(tables, rates, transmission_costs, most=0, shares=None, blocks=()):
    """The lower bound as one linear program in x(user, age, action). `rates` is (M, N)."""
    states = [(n, s) for n, table in enumerate(tables) for s in range(len(table))]
    row = {state: position for position, state in enumerate(states)}
    columns = list(itertools.product(states, [None, *range(len(rates))]))
    balance = np.zeros((len(states) + len(tables), len(columns)))
    use, costs = np.zeros((len(rates), len(columns))), np.zeros(len(columns))
    grants = np.zeros((len(tables), len(columns)))
    for column, ((n, s), m) in enumerate(columns):
        rate = 0 if m is None else rates[m][n]
        balance[row[n, s], column] -= 1
        balance[row[n, 0], column] += rate
        balance[row[n, min(s + 1, len(tables[n]) - 1)], column] += 1 - rate
        balance[len(states) + n, column] = 1
        costs[column] = tables[n][s]
        if m is not None:
            use[m, column] = grants[n, column] = 1
            costs[column] += transmission_costs[m]
    totals = [0] * len(states) + [1] * len(tables)
    room = [1] * len(rates) + [most or len(rates) + 1]
    room += [share or 2 for share in shares or [0] * len(tables)]
    by_block = [sum(use[m] for m, own in enumerate(blocks) if b in own) for b in {*sum(blocks, ())}]
    rows, room = np.vstack([use, use.sum(axis=0), grants, *by_block]), room + [1] * len(by_block)
    solution = linprog(costs, rows, room, balance, totals)
    return solution.fun, -solution.ineqlin.marginals[: len(rates)]


def chain_cost(tables, rates, transmission_costs, choose):
    """A policy's long-run cost from ages (1, …, 1), by squaring its whole transition matrix."""
    states = list(itertools.product(*(range(1, len(table) + 1) for table in tables)))
    moves, costs = _chain(tables, rates, transmission_costs, choose, states)
    moves = (moves + np.eye(len(states))) / 2
    for _ in range(30):
        moves = moves @ moves
        moves /= moves.sum(axis=1, keepdims=True)
    return moves[0] @ costs


def _chain(tables, rates, transmission_costs, choose, states):
    moves, costs = np.zeros((len(states), len(states))), np.zeros(len(states))
    for position, ages in enumerate(states):
        chosen = choose(ages)
        costs[position] = sum(table[age - 1] for table, age in zip(tables, ages, strict=True))
        costs[position] += sum(transmission_costs[m] for m in chosen)
        for results in itertools.product([True, False], repeat=len(chosen)):
            after = [min(age + 1, len(table)) for table, age in zip(tables, ages, strict=True)]
            chance = 1.0
            for (m, n), delivered in zip(chosen.items(), results, strict=True):
                chance *= rates[m] if delivered else 1 - rates[m]
                after[n] = 1 if delivered else after[n]
            moves[position, states.index(tuple(after))] += chance
    return moves, costs


def delayed_optimum(tables, rates, transmission_costs, lead):
    """The least long-run cost if each epoch is decided `lead` epochs before it is played.

    A state is the ages that are known, and the `lead` matchings that are on the air since.
    """
    states = list(itertools.product(*(range(1, len(table) + 1) for table in tables)))
    actions = list(matchings(len(rates), len(tables)))
    chains = [_chain(tables, rates, transmission_costs, lambda _, a=a: a, states) for a in actions]
    moves, costs = (np.array(part) for part in zip(*chains, strict=True))
    # values[oldest matching, the rest, ages]; the new matching joins at the end.
    values = np.zeros((len(actions), len(actions) ** (lead - 1), len(states)))
    for _ in range(5_000):
        following = values.reshape(-1, len(states))
        expected = np.stack([following @ move.T for move in moves])
        best = expected.reshape(len(actions), -1, len(actions), len(states)).min(axis=2)
        gains = costs[:, None] + best - values
        if np.ptp(gains) < 1e-7:
            return gains.mean()
        values += (gains - gains.flat[0]) / 2
    raise AssertionError("the iteration did not converge")
