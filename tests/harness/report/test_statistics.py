"""The tests and intervals against scipy's, and against values worked by hand."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from kvc_eval.report.statistics.bootstrap import Bootstrap, Estimate
from kvc_eval.report.statistics.significance import Gap, holm
from kvc_eval.report.statistics.spread import ByContext, Spread

SLEEP = np.array([1.2, 2.4, 1.3, 1.3, 0.0, 1.0, 1.8, 0.8, 4.6, 1.4])  # Student's data
FIRST, SECOND = np.random.default_rng(0).normal(0.3, [[1], [3]], (2, 30))


def alone(*subsets):
    """Each record on a context of its own."""
    return Spread([ByContext.of(values, 1000 * s + np.arange(len(values))) for s, values in enumerate(subsets)])


def test_one_subset_gets_students_test():
    assert Gap.of(alone(SLEEP - 0.7)).p == pytest.approx(stats.ttest_1samp(SLEEP, 0.7).pvalue)


def test_two_subsets_get_welchs_test():
    gap, welch = Gap.of(alone(FIRST[:12], SECOND)), stats.ttest_ind(FIRST[:12], -SECOND, equal_var=False)
    assert (gap.mean / gap.error, gap.p, gap.records) == pytest.approx((welch.statistic, welch.pvalue, 42))
    assert gap.mean == pytest.approx((FIRST[:12].mean() + SECOND.mean()) / 2)


def test_contexts_are_tested_as_their_means_also_across_subsets():
    contexts = np.arange(30) % 10
    one = Gap.of(Spread([ByContext.of(FIRST, contexts)]))
    assert one.p == pytest.approx(stats.ttest_1samp(FIRST.reshape(3, 10).mean(0), 0).pvalue)
    both = Gap.of(Spread([ByContext.of(FIRST, contexts), ByContext.of(SECOND, contexts)]))
    assert both.p == pytest.approx(stats.ttest_1samp((FIRST + SECOND).reshape(3, 10).mean(0), 0).pvalue)
    assert (both.records, both.contexts) == (60, 10)


def test_unequal_contexts_get_the_jackknifes_error_and_fewer_degrees_of_freedom():
    contexts = np.repeat(range(4), [2, 4, 8, 16])
    spread, without_each = Spread([ByContext.of(FIRST, contexts)]), [FIRST[contexts != c].mean() for c in range(4)]
    assert (spread.error, spread.freedom) == pytest.approx((math.sqrt(3 * np.var(without_each)), 900 / 340 - 1))


def test_a_few_contexts_that_agree_prove_no_more_than_their_signs():
    assert Gap.of(alone(SLEEP)).p == stats.binomtest(9, 9).pvalue
    assert Gap.of(Spread([ByContext.of(np.ones(30), np.arange(30) % 3)])).p == stats.binomtest(3, 3).pvalue
    assert Gap.of(alone(np.zeros(30))).p == Gap.of(alone(FIRST + 9, np.ones(1))).p == 1


def test_holms_correction():
    adjusted = holm({"a": 0.01, "b": 0.04, "c": 0.03, "d": 0.005})
    assert adjusted == pytest.approx({"a": 0.03, "b": 0.06, "c": 0.06, "d": 0.02})
    assert holm({"a": 0.6, "b": 0.7}) == {"a": 1, "b": 1}


@pytest.mark.parametrize(
    ("gap", "more"),
    [
        (Gap(1, 1, 100, 100, 0.3), 100 * (stats.norm.isf(0.05 / 8) + stats.norm.isf(0.2)) ** 2 - 100),
        (Gap(1, 0.01, 30, 3, 0.25), 10 * math.log2(8 / 0.05) - 30),  # until the signs of the contexts suffice
        (Gap(1, 0.2, 100, 100, 0.06), 25),
    ],
)
def test_the_records_that_would_settle_a_gap(gap, more):
    assert gap.records_to_settle(4) == pytest.approx(more)


@pytest.mark.parametrize("subsets", [["a"], ["a", "b"]])
def test_an_interval_is_about_students_over_the_contexts(subsets):
    values = {subset: pd.Series(FIRST + index * SECOND / 9) for index, subset in enumerate(subsets)}
    contexts = dict.fromkeys(subsets, {str(record): f"c{record % 10}" for record in range(30)})  # noqa: RUF024
    means = np.mean(list(values.values()), axis=0).reshape(3, 10).mean(0)
    low, high = stats.ttest_1samp(means, 0).confidence_interval()
    zeros = {subset: 0 * series for subset, series in values.items()}
    estimate, paired = Bootstrap().estimate(values, contexts=contexts), Bootstrap().difference(values, zeros, contexts)
    for found in (estimate.average, paired.average):
        assert (found.low, found.high) == pytest.approx((low, high), abs=0.05 * (high - low))
    assert (estimate.average.p, paired.average.p) == (None, pytest.approx(stats.ttest_1samp(means, 0).pvalue))


def test_an_interval_follows_its_seed_and_keeps_to_its_limits():
    values = {"a": pd.Series([1.0, 2, 99])}
    wide = Bootstrap().estimate(values, (0, 100)).average
    assert (wide.low, wide.high) == (0, 100)
    skewed = pd.Series(np.exp(SECOND))
    highs = [Bootstrap(seed).estimate({"a": skewed}).average.high for seed in (0, 0, 1)]
    assert highs[0] == highs[1] != highs[2]
    low, high = stats.ttest_1samp(skewed, 0).confidence_interval()
    assert Bootstrap().estimate({"a": skewed}).average.low == pytest.approx(low) and highs[0] > high
    zero = Bootstrap().estimate({"a": pd.Series([0.0, 0])}, (0, math.inf)).average
    assert (zero.low, zero.high) == (0, 0)


@pytest.mark.parametrize("right", [0, 3, 200, 397, 400])
def test_right_or_wrong_scores_get_wilsons_interval(right):
    found = Bootstrap().estimate({"a": pd.Series(100.0 * (np.arange(400) < right))}, (0, 100)).average
    wilson = stats.binomtest(right, 400).proportion_ci(method="wilson")
    assert (found.low, found.high) == pytest.approx((100 * wilson.low, 100 * wilson.high), abs=0.03)


def test_right_or_wrong_scores_that_follow_their_context_count_once_for_each():
    def interval(scores, contexts=None):
        found = Bootstrap().estimate({"a": pd.Series(scores)}, (0, 100), contexts).average
        return found.low, found.high

    scores, contexts = (
        np.array([100.0] * 9 + [0.0] * 3),
        {"a": {str(record): f"c{record % 12}" for record in range(60)}},
    )
    assert interval(np.tile(scores, 5), contexts) == pytest.approx(interval(scores))
    # The variance 3/4 · 1/4 / 11 is that of 11 independent answers, and both ends lie t errors from 3/4.
    for end in np.divide(interval(scores), 100):
        assert abs(end - 0.75) == pytest.approx(stats.t.isf(0.025, 11) * math.sqrt(end * (1 - end) / 11))


def test_an_interval_covers_what_its_printed_ends_do():
    estimate = Estimate(2, 1.004, 2.996, 10)
    assert [estimate.covers(value) for value in (0.99, 1, 3, 3.01)] == [False, True, True, False]
    assert Estimate(2, None, None, 1).covers(2) is None
