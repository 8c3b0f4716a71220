"""GradientBandit and MSE3 as a researcher would write them, in Numba and in NumPy.

The Numba loops play one run a thread, with Numba's own generator. The NumPy ones play all runs at
once. All work f out in full in each round, and return each run's regret.
"""

import math

import numba
import numpy as np

SIGMA = 0.1


@numba.njit(parallel=True)
def gradient_on_cut(d, tails, heads, optimum, horizon, runs):
    regrets, rate = np.zeros(runs), math.sqrt(d / horizon)
    for run in numba.prange(runs):
        z, p, played = np.zeros(d), np.zeros(d), np.zeros(d, np.bool_)
        baseline = variance = regret = 0.0
        for t in range(1, horizon + 1):
            for i in range(d):
                p[i] = 1 / (1 + math.exp(-z[i]))
                played[i] = np.random.random() < p[i]
            value = 0.0
            for edge in range(len(tails)):
                value += played[tails[edge]] != played[heads[edge]]
            regret += optimum - value
            reward, weight = value + SIGMA * np.random.standard_normal(), max(1 / t, 0.01)
            advantage = reward - baseline if t > 1 else 0.0
            baseline += weight * (reward - baseline)
            variance += weight * (advantage**2 - variance)
            if variance > 0:
                step = rate * advantage / math.sqrt(variance)
                for i in range(d):
                    z[i] += step * (played[i] - p[i])
        regrets[run] = regret
    return regrets


@numba.njit(parallel=True)
def mse3_on_coverage(covers, k, c, optimum, horizon, runs):
    elements, d = covers.shape
    regrets, rate = np.zeros(runs), math.sqrt(math.log(d) / (2 * k * (d + k - 1) * horizon))
    for run in numba.prange(runs):
        logs, weights, sums, drawn = np.zeros(d), np.zeros(d), np.zeros(d), np.zeros(k, np.int64)
        regret = 0.0
        for _ in range(horizon):
            top, total = logs.max(), 0.0
            for i in range(d):
                weights[i] = math.exp(logs[i] - top)
                sums[i] = total = total + weights[i]
            for j in range(k):
                drawn[j] = np.searchsorted(sums, np.random.random() * total, side="right")
            value = 0.0
            for element in range(elements):
                is_covered = False
                for i in drawn:
                    is_covered |= covers[element, i]
                value += is_covered
            regret += optimum - value
            reward = value + SIGMA * np.random.standard_normal()
            for i in drawn:
                logs[i] += rate * (reward / c - 1) * total / weights[i]
        regrets[run] = regret
    return regrets


def gradient_on_cut_in_numpy(d, tails, heads, optimum, horizon, runs):
    rng, rate, z = np.random.default_rng(), math.sqrt(d / horizon), np.zeros((d, runs))
    baseline, variance, regrets = np.zeros((3, runs))
    for t in range(1, horizon + 1):
        p = 1 / (1 + np.exp(-z))
        played = rng.random((d, runs)) < p
        value = np.count_nonzero(played[tails] != played[heads], axis=0)
        regrets += optimum - value
        reward, weight = value + SIGMA * rng.standard_normal(runs), max(1 / t, 0.01)
        advantage = (reward - baseline) * (t > 1)
        baseline += weight * (reward - baseline)
        variance += weight * (advantage**2 - variance)
        z += rate * advantage / np.sqrt(np.maximum(variance, 1e-300)) * (played - p)
    return regrets


def mse3_on_coverage_in_numpy(covers, k, c, optimum, horizon, runs):
    d, rng, each_run = covers.shape[1], np.random.default_rng(), np.arange(runs)
    rate = math.sqrt(math.log(d) / (2 * k * (d + k - 1) * horizon))
    logs, regrets = np.zeros((d, runs)), np.zeros(runs)
    for _ in range(horizon):
        weights = np.exp(logs - logs.max(axis=0))
        sums = weights.cumsum(axis=0)
        drawn = np.count_nonzero(sums <= rng.random((k, 1, runs)) * sums[-1], axis=1)
        value = np.count_nonzero(covers.T[drawn].any(axis=0), axis=1)
        regrets += optimum - value
        reward = value + SIGMA * rng.standard_normal(runs)
        for items in drawn:
            logs[items, each_run] += rate * (reward / c - 1) * sums[-1] / weights[items, each_run]
    return regrets
