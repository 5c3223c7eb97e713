"""The bootstraps as users call them."""

import itertools

import numpy as np
import pytest
from cohorts import ages_table, cohort_of
from numpy.testing import assert_allclose, assert_array_equal

from prevalent_pairwise import BootstrapWarning, ConvergenceError, PairwiseCoxFitter
from prevalent_pairwise.method import bootstrap as module

METHODS = ["bootstrap1", "bootstrap2", "bootstrap3"]
COHORT = cohort_of(ages_table(700), closing="closing")


def fit(**options):
    return PairwiseCoxFitter(**options).fit(COHORT, "x + g")


@pytest.mark.parametrize(
    "pairs, censoring", list(itertools.product(["cases", "ring", "all"], ["random", "fixed", "administrative"]))
)
def test_every_bootstrap_is_near_the_closed_form(pairs, censoring):
    options = {"pairs": pairs, "censoring": censoring, "pairs_per_person": None if pairs == "all" else 25}
    analytic = fit(**options)
    for method in METHODS:
        replicated = fit(variance=method, n_boot=80, **options)
        assert_array_equal(replicated.params_, analytic.params_)
        assert_allclose(replicated.standard_errors_, analytic.standard_errors_, rtol=0.25)


@pytest.mark.parametrize("method", METHODS)
def test_the_seed_decides_and_the_threads_do_not(method):
    one, three = (fit(variance=method, n_boot=6, shuffle=False, n_threads=count) for count in (1, 3))
    assert_array_equal(one.variance_matrix_, three.variance_matrix_)
    assert (fit(variance=method, n_boot=6, shuffle=False, seed=1).standard_errors_ != one.standard_errors_).all()


def spoil(monkeypatch, every, change):
    """Pass every so-manyth replicate through `change`."""
    real, count = module._replicate, itertools.count(1)
    monkeypatch.setattr(
        module, "_replicate", lambda *given: change(real(*given)) if next(count) % every == 0 else real(*given)
    )


def test_failed_replicates_are_counted_and_too_many_are_an_error(monkeypatch):
    spoil(monkeypatch, 20, lambda deviation: deviation * np.nan)
    with pytest.warns(BootstrapWarning, match="2 of 40 replicates failed"):
        assert "40 replicates, 2 failed" in fit(variance="bootstrap2", n_boot=40)._repr_html_()
    spoil(monkeypatch, 4, lambda deviation: deviation * np.nan)
    with pytest.raises(ConvergenceError, match="over a tenth"):
        fit(variance="bootstrap2", n_boot=40)


def test_an_outlier_is_reported_and_the_mad_resists_it(monkeypatch):
    clean = fit(variance="bootstrap3", n_boot=50).standard_errors_
    spoil(monkeypatch, 50, lambda deviation: deviation + 10)
    with pytest.warns(BootstrapWarning, match="1 of 50 replicates of bootstrap3 lie far"):
        assert (fit(variance="bootstrap3", n_boot=50).standard_errors_ > 5 * clean).all()
    assert_allclose(fit(variance="bootstrap3", n_boot=50, spread="mad").standard_errors_, clean, rtol=0.1)


def test_progress_is_shown_unless_declined(capsys):
    fit(variance="bootstrap3", n_boot=3)
    assert "bootstrap3" in capsys.readouterr().err
    fit(variance="bootstrap3", n_boot=3, progress=False)
    assert capsys.readouterr().err == ""
