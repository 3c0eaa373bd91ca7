"""The paired statistics, on records whose truth is known."""

import math

import numpy as np
import pytest
from scipy import stats

from cofair.experiments.study import text
from cofair.experiments.study.summary import FIGURES, paired


def record(value, status="ok", content=None):
    figures = {} if status == "failed" else dict.fromkeys(set(FIGURES) - {"avg_cct_ratio"}, value)
    return {"status": status, **figures, **({} if content is None else {"workload_sha256": content})}


def rows_of(*pairs):
    runs = {f"w{index}": {"new": new, "base": base} for index, (new, base) in enumerate(pairs)}
    return paired({}, runs, ["new", "base"], "base")


def row_of(new, base):
    return rows_of(*zip(map(record, new), map(record, base), strict=True))[0]


def test_a_ratio_is_taken_for_each_workload_and_then_averaged():
    mean, margin, _ = row_of([2, 100, 30], [1, 100, 10]).figures["avg_cct_ratio"]
    # The ratios are 2, 1 and 3, where the ratio of the means is 1.19. Their deviation is 1, and t(2) is 4.3.
    assert (mean, margin) == pytest.approx((2, 4.30265 / math.sqrt(3)), rel=1e-5)


@pytest.mark.parametrize("n", [3, 20])
def test_intervals_cover_a_known_mean_95_times_in_100(n):
    """Workloads differ a hundredfold in size, and the truth is a ratio of 1.05."""
    random, studies, covered = np.random.default_rng(0), 2000, 0
    for _ in range(studies):
        base = 10 ** random.uniform(0, 2, n)
        mean, margin, _ = row_of(base * random.normal(1.05, 0.1, n), base).figures["avg_cct_ratio"]
        covered += abs(mean - 1.05) <= margin
    assert covered / studies == pytest.approx(0.95, abs=0.015)  # three deviations of such a count


def test_a_difference_is_judged_as_the_paired_t_test_judges_it():
    random, verdicts = np.random.default_rng(0), []
    for _ in range(40):
        base = random.uniform(10, 100, 8)
        new = base + random.normal(0.8, 1, 8)
        verdicts.append(row_of(new, base).within_interval("max_slowdown"))
        assert verdicts[-1] == (stats.ttest_rel(new, base).pvalue > 0.05)
    assert set(verdicts) == {True, False}


def test_the_last_digit_of_a_float_is_no_difference():
    assert row_of([0.1 + 0.2] * 3, [0.3] * 3).within_interval("avg_cct_ratio") is True


def test_one_workload_has_no_interval_and_no_verdict():
    row = row_of([3], [2])
    assert row.figures["avg_cct_ratio"] == (1.5, None, 1) and row.within_interval("avg_cct_ratio") is None
    assert text.cell(row, "avg_cct_ratio") == ("1.500", "")


def test_a_pair_counts_only_if_both_its_runs_are_sound():
    new, base = rows_of(
        (record(2), record(1)),
        (record(None, "failed"), record(10)),
        (record(99, "untrusted"), record(10)),
        (record(99), record(None, "failed")),
        (record(99), record(1, "untrusted")),
        (record(8), record(2)),
    )
    assert (new.n, new.left_out) == (2, {"failed": 1, "untrusted": 1, "unpaired": 2})
    assert (base.n, base.left_out) == (4, {"failed": 1, "untrusted": 1})
    assert new.figures["avg_cct_ratio"].mean == 3 and new.figures["max_slowdown"].mean == 5
    # Against the baseline's runs on those two workloads, and not its mean of 5.75 over four.
    assert new.differences["max_slowdown"].mean == 3.5
    assert text.name(new) == "new (!)" and text.left_out([new]) == "1 failed, 1 untrusted, 2 unpaired"


def test_a_workload_that_comes_again_counts_once():
    new, _ = rows_of(
        *[(record(2 + jitter, content="same"), record(1, content="same")) for jitter in (0, 1e-3)]
    )
    assert new.figures["avg_cct_ratio"] == (2, None, 1)
    assert new.left_out == {"duplicate": 1} and not new.has_gaps


def test_a_narrow_interval_is_not_shown_as_none():
    assert text.cell(row_of([5.31, 5.3101, 5.3102], [1, 1, 1]), "max_slowdown") == ("5.31", "±0.01")
    assert text.cell(row_of([5.31, 5.31], [1, 1]), "max_slowdown") == ("5.31", "±0.00")
