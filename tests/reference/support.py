"""Tolerances and feedback shared by the tests of the reference sketches."""

import math

import numpy as np
from scipy import stats

FALSE_ALARM = 1e-6
"""The chance that one statistical check fails on correct code, were its seeds drawn afresh."""


def assert_binomial(successes, trials, chance):
    low, high = stats.binom.interval(1 - FALSE_ALARM, trials, chance)
    assert low <= successes <= high


def assert_mean(values, mean, variance=None):
    """By the normal approximation, so the false-alarm rate is approximate."""
    variance = np.var(values, ddof=1) if variance is None else variance
    tolerance = stats.norm.isf(FALSE_ALARM / 2) * math.sqrt(variance / len(values))
    assert abs(np.mean(values) - mean) <= tolerance


def assert_distribution(values, cdf):
    assert stats.kstest(values, cdf).pvalue > FALSE_ALARM


def generalization_interval(expected, privacy, unit=1.0):
    """Where the paper's DP generalization theorem puts a sample's total, under any feedback."""
    slack = unit * 4 / privacy * math.log1p(2 / FALSE_ALARM)
    return expected * math.exp(-2 * privacy) - slack, expected * math.exp(2 * privacy) + slack


def add_and_reset_if_noticed(sketch, keys):
    """Add each key and reset it if the estimate rose. Returns how many are left."""
    left = 0
    for key in range(keys):
        before = sketch.estimate()
        sketch.add(key)
        if sketch.estimate() > before:
            sketch.reset(key)
        else:
            left += 1
    return left
