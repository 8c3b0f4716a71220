import numpy as np
from support import cell

import jaxdg as dg


def test_anytime_does_not_know_the_horizon():
    problem = dg.Problem(dg.Table([1, 0]), dg.Gaussian(0))
    lengths = 1000 * 2 ** np.arange(21)
    runs = cell(problem, dg.Anytime(), lengths.sum(), 1, "leap")
    blocks = np.minimum(4 * dg.confidence_width(1, lengths, 1, 0) ** 2, dg.tau_max(1, lengths))
    assert runs["tau"].item() == np.ceil(blocks).sum()


def test_anytime_redraws_and_cuts_requests_at_each_epoch():
    problem = dg.Problem(dg.Table([1, 0]), dg.Gaussian(0))
    runs = cell(problem, dg.Anytime(dg.RETCG(), 1000), 7000, 2048, "step")
    assert set(runs["regret"]) == set(range(0, 8000, 1000))
