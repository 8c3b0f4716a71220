import numpy as np
import pandas as pd

from jaxdg._src.cli.sweep_report import _growth


def test_growth_is_judged_only_over_a_wide_span():
    def growth(horizons, law):
        horizons = np.array(horizons)
        return _growth(
            pd.DataFrame({"horizon": horizons, "regret_mean": law(horizons), "regret_flag": ""})
        )

    close = [1e9, 1.03e9, 1.06e9]
    assert growth(close, lambda t: t ** (2 / 3)) is None
    assert growth([1e6, *close], lambda t: t ** (2 / 3)).endswith("T^0.67")
    assert "as log T" in growth([1e13, 1e14, 1e15], np.log)
    assert growth([1e13, 1e14, 1e15], np.ones_like).endswith("T^0.00")
