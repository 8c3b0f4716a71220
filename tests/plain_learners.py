"""The learners as plain NumPy loops. Run it to write the reference laws of `jaxdg check`."""

import json
import math

import numpy as np
import scipy.special
from support import ROOT

import jaxdg as dg

COVERS = np.array([[1, 1, 0, 0, 0], [0, 1, 1, 0, 0], [0, 0, 1, 1, 0], [0, 0, 0, 0, 1]], bool)
SMALL = dg.Coverage(COVERS, weights=[1.0, 0.3, 0.8, 0.1], costs=0.05)
C, SIGMA, HORIZON, RUNS = 3.0, 0.2, 600, 1000


def draw_each(rng, weights):
    """Draws an index for each row, in proportion to it."""
    return np.argmax(weights / rng.exponential(size=weights.shape), axis=1)


def plain_mse3(rng, play, d=5, k=2, scale=4):
    logs, rate = np.zeros((RUNS, d)), scale * np.sqrt(np.log(d) / (2 * k * (d + k - 1) * HORIZON))
    for _ in range(HORIZON):
        p = scipy.special.softmax(logs, axis=1)
        times = sum(np.eye(d)[draw_each(rng, p)] for _ in range(k))
        logs += rate * (play(times > 0)[:, None] / C - 1) * times / np.maximum(p, 1e-300)


def plain_og_opaque(rng, play, d=5, k=2):
    weights, runs = np.ones((RUNS, k, d)), np.arange(RUNS)
    gamma = min(0.5, k * (d * np.log(d) / HORIZON) ** (1 / 3))
    epsilon = np.sqrt(k * np.log(d) / (gamma * HORIZON))
    for _ in range(HORIZON):
        explores, slot = rng.random(RUNS) < gamma, rng.integers(k, size=RUNS)
        mask = np.zeros((RUNS, d), bool)
        for j in range(k):
            mask[runs, draw_each(rng, weights[:, j] * ~mask)] |= ~explores | (j < slot)
        tried = draw_each(rng, 1.0 * ~mask)
        mask[runs, tried] |= explores
        factor = np.exp(-epsilon * play(mask) / C * explores)
        weights[runs, slot] *= np.where(np.eye(d)[tried], 1, factor[:, None])


def plain_gradient(rng, play, d=5, scale=0.5):
    z, baseline, variance = np.zeros((RUNS, d)), np.zeros(RUNS), np.zeros(RUNS)
    for t in range(1, HORIZON + 1):
        p, weight = scipy.special.expit(z), max(1 / t, 0.01)
        reward = play(mask := rng.random((RUNS, d)) < p)
        advantage = (reward - baseline) * (t > 1)
        baseline += weight * (reward - baseline)
        variance += weight * (advantage**2 - variance)
        if t > 1:
            z += (
                scale * np.sqrt(d / HORIZON) * (advantage / np.sqrt(variance))[:, None] * (mask - p)
            )


def plain_etcg(rng, play, d=5, k=2):
    root, chosen = math.sqrt(2 * math.log(HORIZON)), np.zeros((RUNS, d), bool)
    repeats = math.ceil((HORIZON * root / (d + 2 * d * k * root)) ** (2 / 3))
    for size in range(k):
        left = np.argsort(chosen, axis=1, kind="stable")[:, : d - size]
        sets = [chosen | np.eye(d, dtype=bool)[item] for item in left.T]
        means = [np.mean([play(mask) for _ in range(repeats)], axis=0) for mask in sets]
        chosen = np.array(sets)[np.argmax(means, axis=0), np.arange(RUNS)]
    for _ in range(HORIZON - repeats * sum(range(d - k + 1, d + 1))):
        play(chosen)


# Each learner's loop, options and max_size.
LEARNERS = {
    "mse3": (plain_mse3, {"scale": 4}, 2),
    "og-opaque": (plain_og_opaque, {}, 2),
    "gradient": (plain_gradient, {"scale": 0.5}, None),
    "etcg": (plain_etcg, {}, 2),
}


def curves(name, seed=0):
    """Returns the regret after each round, as [rounds, runs]."""
    loop, _, max_size = LEARNERS[name]
    rng, table, gaps = np.random.default_rng(seed), np.asarray(SMALL.table()), []
    optimum = table[np.bitwise_count(np.arange(32)) <= (max_size or 5)].max()

    def play(masks):
        values = table[masks @ (1 << np.arange(5))]
        gaps.append(optimum - values)
        return values + SIGMA * rng.normal(size=RUNS)

    loop(rng, play)
    return np.cumsum(gaps, axis=0)


def reference(name):
    regret = np.concatenate([curves(name, seed)[-1] for seed in range(1, 9)])
    deciles = np.quantile(regret, np.arange(1, 10) / 10, method="inverted_cdf").tolist()
    _, options, max_size = LEARNERS[name]
    case = {"options": options, "max_size": max_size, "sigma": SIGMA, "c": C, "horizon": HORIZON}
    law = {"mean": regret.mean(), "sd": regret.std(ddof=1), "deciles": deciles}
    return case | {"runs": len(regret), "values": SMALL.table().tolist(), "regret": law}


if __name__ == "__main__":
    lines = ",\n".join(f' "{name}": {json.dumps(reference(name))}' for name in LEARNERS)
    (ROOT / "jaxdg/_src/conformance/learners.json").write_text(f"{{\n{lines}\n}}\n")
