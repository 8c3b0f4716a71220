import numpy as np
from support import cell

import jaxdg as dg
from jaxdg._src.identity.fingerprint import fingerprint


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


def test_epochs_grow_by_their_power_and_at_least_double():
    problem, lengths = (
        dg.Problem(dg.Table([1, 0]), dg.Gaussian(0)),
        np.array([1e3, 1e6, 1e12, 1e24]),
    )
    runs = cell(problem, dg.Anytime(power=2), 1e15, 1, "leap")
    blocks = np.minimum(4 * dg.confidence_width(1, lengths, 1, 0) ** 2, dg.tau_max(1, lengths))
    assert runs["tau"].item() == np.ceil(blocks).sum()
    requests = dg.trace(problem, dg.Anytime(dg.RETCG(k=0), 1, power=1.5), 200)["round"]
    assert requests.values.tolist() == [1, 3, 7, 15, 38, 148, 200]


def test_the_default_power_changes_no_name_or_fingerprint():
    plain, doubling, squaring = dg.Anytime(), dg.Anytime(power=1), dg.Anytime(power=2)
    assert fingerprint(plain) == fingerprint(doubling) != fingerprint(squaring)
    assert plain.name == doubling.name != squaring.name
