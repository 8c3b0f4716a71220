"""How bad a directed cut `probe` finds, beside a blind random search. A sweep confirms each."""

import time

import blind_search
from harness import main

import jaxdg as dg
from jaxdg._src.policies.registry import make_policy

NOISE, SEEDS = dg.Gaussian(0.1), 65_536


def swept(f, policy, horizon, measure):
    """Returns a sweep's mean regret of a round. The optimum is 1."""
    return dg.sweep(dg.Problem(f, NOISE), policy, horizon, SEEDS, keep=[])[measure].mean() / horizon


def probed(starts, *objective):
    began = time.perf_counter()
    return dg.probe(starts, dg.regret_objective(*objective)), time.perf_counter() - began


def predicted():
    """the ½-regret of a round at T = 1e12, from 8 starts; the blind search gets the same time"""
    print("| Policy | d | Seconds | `probe` | Its sweep | Blind search | Its sweep |")
    for name in blind_search.POLICIES:
        for d in (4, 5, 6, 12):
            starts = dg.random_functions("directed-cut", d, 8)
            found, seconds = probed(starts, make_policy(name), 1e12, NOISE)
            weights, blind = blind_search.search(d, name, seconds)
            ours, theirs = (
                swept(f, name, 1e12, "half_regret") for f in (found.best, dg.Cut(weights, True))
            )
            shares = " | ".join(f"{x:.3f}" for x in (found.objective.max(), ours, blind, theirs))
            print(f"| {name} | {d} | {seconds:.0f} | {shares} |", flush=True)


def simulated():
    """GradientBandit's regret of a round at T = 1,000, from four cuts with d = 4"""
    policy = dg.GradientBandit()
    found, seconds = probed(dg.random_functions("directed-cut", 4, 4), policy, 1000, NOISE, 1)
    print(f"  from {found.history[:, 0].round(3)} to {found.objective.round(3)}")
    confirmed = swept(found.best, policy, 1000, "regret")
    print(f"  in {seconds:.0f} s with compiling; a sweep of the worst gives {confirmed:.3f}")


if __name__ == "__main__":
    main(__doc__, predicted, simulated)
