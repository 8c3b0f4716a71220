import numpy as np
from examples.results import planted

import jaxdg as dg
from jaxdg._src.cli.main import main
from jaxdg._src.cli.sweep_report import _growth, _law


def test_growth_is_judged_only_over_a_wide_span():
    def growth(horizons, law):
        data = planted(np.tile(law(np.array(horizons))[:, None], (1, 1, 1, 4)), horizons)
        return "".join(map(_law, _growth(data, dg.summarize(data)).to_dict("records")))

    close = [1e9, 1.03e9, 1.06e9]
    assert not growth(close, lambda t: t ** (2 / 3))
    assert growth([1e6, *close], lambda t: t ** (2 / 3)).endswith("T^0.67 (all runs equal)")
    assert "as log T" in growth([1e13, 1e14, 1e15], np.log)
    assert growth([1e13, 1e14, 1e15], np.ones_like).endswith("T^0.00 (all runs equal)")
    assert "no power" in growth([1e4, 1e6, 1e7], lambda t: np.minimum(t, 1e6))


def test_the_terminal_says_that_runs_ended_alike_and_compares_by_ranks(capsys):
    assert main(["run", "--horizon", "1e12", "--seeds", "16", "--paired"]) == 0
    shown = capsys.readouterr().out
    assert "§ All runs ended alike, so the error holds only for that ending" in shown
    assert "could add at most 1%" in shown and shown.count("§") == 3
    assert f"rgl loses less with chance 0, rank test p = {2 / 2**16:.2g}" in shown
