import math

import pytest
from sample_results import one_link

from cofair.experiments.scoring import score_run
from cofair.experiments.statistics import ccdf, estimate
from cofair.experiments.wording import number, plain
from cofair.scheduler import RunError


def test_a_run_worked_by_hand():
    run = score_run(one_link("abc"), "x", [1, 3, 6], phi="plain", target=1.5)
    assert [coflow.slowdown for coflow in run.coflows] == [1, 1.5, 2]
    summary = run.summary
    assert (summary.max_slowdown, summary.violations) == (2, 1)
    assert summary.avg_cct == pytest.approx(10 / 3)
    assert summary.stretch_index == pytest.approx(1 / 3)
    assert summary.jain == pytest.approx((1 + 2 / 3 + 1 / 2) ** 2 / (3 * (1 + 4 / 9 + 1 / 4)))
    assert summary.median_error is None and run.coflows[0].predicted_cct is None


@pytest.mark.parametrize("phi, slowdowns", [("plain", [1, 1.5, 2]), ("volume", [1, 3, 6])])
def test_scaling_moves_times_and_no_slowdown(phi, slowdowns):
    cct = [10, 30, 60]
    run = score_run(one_link("abc"), "x", cct, phi=phi, target=None, predicted=cct, time_scale=10)
    assert [coflow.slowdown for coflow in run.coflows] == pytest.approx(slowdowns)
    assert [coflow.isolation for coflow in run.coflows] == [10, 20, 30]
    assert run.summary.avg_cct == pytest.approx(100 / 3)
    assert run.summary.predicted_max_slowdown == pytest.approx(slowdowns[-1])
    assert run.summary.violations == 0


def test_error_is_against_ideal_priorities_in_either_direction():
    predictions = {"predicted": [1, 4, 5], "predicted_7_classes": [4, 5, 6]}
    summary = score_run(one_link("abc"), "x", [1, 3, 6], phi="plain", target=2, **predictions).summary
    assert (summary.median_error, summary.max_error) == pytest.approx((0.2, 0.25))
    assert summary.p95_error == pytest.approx(0.245)
    assert (summary.predicted_max_slowdown, summary.predicted_max_slowdown_7_classes) == (2, 4)


@pytest.mark.parametrize("cct", [[1, 2], [1, 2, math.nan], [1, 2, math.inf], [1, 0, 3]])
def test_a_coflow_that_did_not_finish_is_never_scored(cct):
    with pytest.raises(RunError):
        score_run(one_link("abc"), "x", cct, phi="plain", target=2)


def test_intervals_are_students():
    assert estimate([1, 2, 3]) == pytest.approx((2, 4.3027 / math.sqrt(3), 3), rel=1e-4)
    assert estimate([5]) == (5, None, 1)


def test_ccdf_counts_ties():
    values, shares = ccdf([2, 1, 2, 5])
    assert (values.tolist(), shares.tolist()) == ([1, 2, 5], [1, 0.75, 0.25])


@pytest.mark.parametrize(
    "value, text",
    [(0, "0"), (1, "1.00"), (9.996, "10.0"), (0.01234, "0.0123"), (1234.5, "1234"), (9.996e8, "1.00e9")],
)
def test_numbers_keep_three_digits(value, text):
    assert number(value) == text


def test_plain_shows_what_a_terminal_would_obey():
    assert plain("é作\x1b[2J\n\u202e\ud800") == "é作\\x1b[2J\\n\\u202e\\ud800"
