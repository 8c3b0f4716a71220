"""A GPU against all the cores of its host: `python bench/gpu.py [SECTION ...]`.

Each device gets enough runs to fill it. The last column is the share of a sweep on the GPU that
is spent in compiled code; the rest is the driver's, on the host.
"""

import time
import unittest.mock

import changing
import learner_cases
import speed
from harness import main, race, result, sparse_graph

import jaxdg as dg
from jaxdg._src.sweep import program


def against_the_host(name, problem, policy, horizon, *, on_gpu, on_cpu, **options):
    """Races one cell with so many seeds on each device."""
    compiled, inside, shares = program.run_batch.timed, [], []

    def timed(*arguments, **how):
        found, seconds = compiled(*arguments, **how)
        inside.append(seconds)
        return found, seconds

    def on_the_gpu():
        inside.clear()
        start = time.perf_counter()
        with unittest.mock.patch.object(program.run_batch, "timed", timed):
            dg.sweep(problem, policy, horizon, on_gpu, device="gpu", **options)
        shares.append(sum(inside) / (time.perf_counter() - start))

    def on_the_host():
        dg.sweep(problem, policy, horizon, on_cpu, device="cpu", **options)

    jobs = {f"{name}, GPU": (on_the_gpu, on_gpu), f"{name}, CPU": (on_the_host, on_cpu)}
    gpu, cpu = race(jobs, turns=2)
    result(f"GPU's speed / CPU's, with {max(shares):.0%} of its time in compiled code", cpu / gpu)


def directed_cut(d):
    return dg.Problem(dg.random_functions("directed-cut", d, 1)[0], speed.NOISE)


def example():
    """leap on the eight-item example at T = 1e12"""
    cell = speed.example(), "dg-etc", 1e12
    against_the_host("all kept", *cell, on_gpu=1 << 21, on_cpu=1 << 21)
    against_the_host("keep=[]", *cell, on_gpu=1 << 23, on_cpu=1 << 22, keep=[])


def tables():
    """leap on a directed cut with d = 8, and on ten phases, at T = 1e12"""
    seeds = {"on_gpu": 1 << 19, "on_cpu": 1 << 17}
    against_the_host("directed cut", directed_cut(8), "dg-etc", 1e12, **seeds, keep=[])
    against_the_host("ten phases", changing.problem(10), "dg-etc", 1e12, **seeds, keep=[])


def large():
    """leap on a sparse cut with d = 800, and on a coverage with d = 200, at T = 1e15"""
    cut, coverage = (dg.Problem(f) for f in (dg.Cut(sparse_graph(800)), learner_cases.coverage()))
    seeds = {"on_gpu": 1 << 14, "on_cpu": 1 << 12}
    against_the_host("cut", cut, "dg-etc", 1e15, **seeds, keep=[])
    against_the_host("coverage", coverage, "dg-etc", 1e15, **seeds, keep=[])


def exact():
    """batch on the example at T = 1e12, and step on a directed cut with d = 16 at T = 1e4"""
    cell = speed.example(), "dg-etc", 1e12
    against_the_host("batch", *cell, on_gpu=1 << 14, on_cpu=1 << 10, engine="batch", keep=[])
    cell = directed_cut(16), "dg-etc", 1e4
    against_the_host("step", *cell, on_gpu=1 << 17, on_cpu=1 << 14, engine="step", keep=[])


def learners():
    """GradientBandit on the karate graph at T = 1e4, and MSE3 with 200 items at T = 5,000"""
    *cell, _ = learner_cases.gradient(learner_cases.karate())
    against_the_host("gradient", *cell, on_gpu=1 << 16, on_cpu=1 << 13, keep=[])
    against_the_host("gradient, 64 seeds", *cell, on_gpu=64, on_cpu=64, keep=[])
    *cell, _ = learner_cases.mse3(200)
    against_the_host("MSE3", *cell, on_gpu=1 << 14, on_cpu=1 << 11, keep=[])


def cascades():
    """ETCG with k = 4 and Cascade, on 534 nodes at T = 1e12"""
    *cell, _ = learner_cases.cascades()
    against_the_host("ETCG", *cell, on_gpu=256, on_cpu=64, keep=[])


if __name__ == "__main__":
    main(__doc__, example, tables, large, exact, learners, cascades)
