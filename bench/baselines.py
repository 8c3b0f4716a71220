"""What a researcher would write by hand: a tuned Numba loop, and Double Greedy in NumPy.

The Numba loop plays every exploration round on a value table, with its own reward noise, and sums a
fixed commit in closed form. Its tuning: one run a thread, an inlined xoshiro256+ generator,
ziggurat normals, an alias table that draws a whole set from one random word (and no draw for a
fixed set), and an UpdExp test with no division or square root.
"""

import math

import numba
import numpy as np
from numba import uint64

fast = numba.njit(fastmath=True, inline="always", error_model="numpy")


def _ziggurat(layers=256, edge=3.6541528853610088):
    """Returns the layers' widths (Marsaglia and Tsang, 2000). Layer 0 holds the tail."""
    area = edge * math.exp(-(edge**2) / 2) + math.sqrt(math.pi / 2) * math.erfc(edge / 2**0.5)
    x = [area / math.exp(-(edge**2) / 2), edge]
    for _ in range(layers - 2):
        x.append(math.sqrt(-2 * math.log(area / x[-1] + math.exp(-(x[-1] ** 2) / 2))))
    return np.array([*x, 0.0])


WIDTH = _ziggurat()
HEIGHT = np.exp(-(WIDTH**2) / 2)


@fast
def _next(s):
    """One step of xoshiro256+ (Blackman and Vigna). The state is a tuple, to stay in registers."""
    a, b, c, d = s
    c2, d2 = c ^ a, d ^ b
    return a + d, (a ^ d2, b ^ c2, c2 ^ (b << uint64(17)), (d2 << uint64(45)) | (d2 >> uint64(19)))


@fast
def _uniform(s):
    bits, s = _next(s)
    return np.int64(bits >> uint64(11)) * 2.0**-53, s


@numba.njit(fastmath=True)
def _normal_slow(x, layer, s):
    while True:
        u, s = _uniform(s)
        if layer == 0:
            v, s = _uniform(s)
            excess = -math.log(1 - u) / WIDTH[1]
            if -2 * math.log(1 - v) > excess**2:
                return math.copysign(WIDTH[1] + excess, x), s
            continue
        if HEIGHT[layer] + u * (HEIGHT[layer + 1] - HEIGHT[layer]) < math.exp(-x * x / 2):
            return x, s
        bits, s = _next(s)
        layer = (bits >> uint64(3)) & uint64(255)
        x = (np.int64(bits) >> 11) * 2.0**-52 * WIDTH[layer]
        if abs(x) < WIDTH[layer + uint64(1)]:
            return x, s


@fast
def _normal(s):
    bits, s = _next(s)
    layer = (bits >> uint64(3)) & uint64(255)
    x = (np.int64(bits) >> 11) * 2.0**-52 * WIDTH[layer]
    if abs(x) >= WIDTH[layer + uint64(1)]:
        x, s = _normal_slow(x, layer, s)
    return x, s


@numba.njit
def _alias_table(sets, chances):
    """Walker's alias table: column k gives pairs[2k] below its threshold, else pairs[2k + 1]."""
    n = len(sets)
    height, pairs = chances * n, np.repeat(sets, 2)
    short, tall = list(np.flatnonzero(height < 1)), list(np.flatnonzero(height >= 1))
    while short and tall:
        low, high = short.pop(), tall[-1]
        pairs[2 * low + 1] = sets[high]
        height[high] -= 1 - height[low]
        if height[high] < 1:
            short.append(tall.pop())
    return (np.minimum(height, 1) * (2.0**32 - 1)).astype(np.uint32), pairs


@numba.njit(forceinline=True, _nrt=False)
def _draw_set(thresholds, pairs, s):
    """Draws a whole set from one random word, without a branch."""
    word, s = _next(s)
    column = (word >> uint64(40)) & uint64(len(thresholds) - 1)
    above = (uint64(thresholds[column]) - ((word >> uint64(8)) & uint64(0xFFFFFFFF))) >> uint64(63)
    return uint64(pairs[uint64(2) * column + above]), s


@numba.njit(fastmath=True, error_model="numpy")
def _one_run(values, d, sigma, g, cap, horizon, s, tau, p):
    optimum, left, regret = values.max(), horizon, 0.0
    sets, chances = np.zeros(1, np.uint32), np.ones(1)
    for i in range(d):
        bit = uint64(1 << i)
        later = uint64((1 << d) - (2 << i))
        thresholds, pairs = _alias_table(sets, chances)
        x, is_random = uint64(sets[0]), len(sets) > 1
        a = b = earned = bar = 0.0
        n, limit, fired, interior = 0, min(cap, left // 4), False, False
        while n < limit and not fired:
            if is_random:
                x, s = _draw_set(thresholds, pairs, s)
            v0, v1, v2, v3 = values[x], values[x | bit], values[x | bit | later], values[x | later]
            z0, s = _normal(s)
            z1, s = _normal(s)
            z2, s = _normal(s)
            z3, s = _normal(s)
            a += v1 - v0 + sigma * (z1 - z0)
            b += v3 - v2 + sigma * (z3 - z2)
            earned += v0 + v1 + v2 + v3
            n += 1
            bar += 4 * g * g
            high, low = max(a, b), min(a, b)
            interior = 3 * low > high
            if interior:
                fired = (a - b) ** 4 >= bar * (a + b) ** 2
            else:
                gain = high - 2 * max(low, 0.0)
                fired = gain * abs(gain) >= bar
        tau[i], left, regret = n, left - 4 * n, regret + 4 * n * optimum - earned
        if not fired and n < cap:
            raise ValueError("this baseline needs a horizon that outlasts exploration")
        if fired:
            p[i] = a / (a + b) if interior else 1.0 * (a >= b)
        else:
            p[i] = max(a, 0.0) / (max(a, 0.0) + b) if b > 0 else 1.0
        if p[i] == 1:
            sets = sets | np.uint32(bit)
        elif p[i] > 0:
            sets = np.concatenate((sets, sets | np.uint32(bit)))
            chances = np.concatenate((chances * (1 - p[i]), chances * p[i]))
    if len(sets) == 1:
        return regret + left * (optimum - values[sets[0]])
    thresholds, pairs = _alias_table(sets, chances)
    for _ in range(left):
        x, s = _draw_set(thresholds, pairs, s)
        regret += optimum - values[x]
    return regret


@numba.njit(parallel=True)
def _runs(values, d, sigma, g, cap, horizon, states):
    n = len(states)
    tau, p, regret = np.zeros((n, d), np.int64), np.zeros((n, d)), np.zeros(n)
    for k in numba.prange(n):
        s = (states[k, 0], states[k, 1], states[k, 2], states[k, 3])
        regret[k] = _one_run(values, d, sigma, g, cap, horizon, s, tau[k], p[k])
    return tau, p, regret


def dg_etc(values, sigma, horizon, runs, seed=0):
    """Returns τ [runs, d], p [runs, d] and regret [runs], with δ = 1 and c = max f."""
    values = np.array(values, float)
    d, c, horizon = len(values).bit_length() - 1, values.max(), int(horizon)
    log, scale = math.log(d * horizon), math.sqrt(2 * sigma**2 + c**2)
    bracket = 1 + 2 * math.sqrt(log / horizon) + 9 * c / scale * (log / horizon) ** (1 / 3)
    g, cap = 2 * scale * math.sqrt(log) * bracket, math.ceil(horizon ** (2 / 3) * log ** (1 / 3))
    states = np.random.default_rng(seed).integers(0, 2**64, (runs, 4), np.uint64)
    return _runs(values, d, sigma, g, cap, horizon, states)


def double_greedy(adjacency, repeats, seed=0):
    """Returns the best cut of many randomised runs on a symmetric CSR matrix, all runs at once."""
    rng, d = np.random.default_rng(seed), adjacency.shape[0]
    x, y = np.zeros((d, repeats)), np.ones((d, repeats))
    values = np.zeros(repeats)
    for i in range(d):
        row = slice(adjacency.indptr[i], adjacency.indptr[i + 1])
        neighbours, weights = adjacency.indices[row], adjacency.data[row]
        alpha = weights.sum() - 2 * weights @ x[neighbours]
        beta = 2 * weights @ y[neighbours] - weights.sum()
        added, removed = np.maximum(alpha, 0), np.maximum(beta, 0)
        x[i] = y[i] = rng.random(repeats) * (added + removed) <= added
        values += x[i] * alpha
    return values.max()
