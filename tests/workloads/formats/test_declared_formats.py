"""Declared sizes in files: read, refused, written, cut and drawn."""

import json
from math import nan

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from workload_samples import read

from cofair.experiments.simulation import fingerprint
from cofair.scheduler import InputError
from cofair.workloads import cut, from_document, jobs, mapreduce, to_document, with_declared_sizes
from cofair.workloads.files import format_workload

# The rows of `a` are apart, and the coflow with nothing to send lies between them.
CSV = """\
coflow,src,dst,size,declared
a,0,1,4MB,
empty,0,0,0,7
b,1,1,2MB, Unknown
a,0,1,1MB,1.5MB
b,1,1,3MB,1MB
b,0,0,5MB,
"""


def written(workload, format, warnings=None):
    return "".join(format_workload(workload, format, (warnings if warnings is not None else []).append))


def one_flow(**fields):
    return [{"id": "a", "flows": [{"src": 0, "dst": 1, "size": 8, **fields}]}]


def test_a_blank_is_the_true_size_and_a_word_is_unknown():
    assert_array_equal(read(CSV).declared, [4e6, 1.5e6, nan, 1e6, 5e6])
    assert read("coflow,src,dst,size,declared\na,0,1,4,\na,0,2,5,5\n").declared is None
    assert from_document(one_flow()).declared is None
    for value, declared in ((None, nan), ("unknown", nan), ("2kB", 2000), (3, 3)):
        assert_array_equal(from_document(one_flow(declared=value)).declared, [declared])


@pytest.mark.parametrize(
    ("header", "declared"),
    [("size (MB);declared", 2.5e6), ("size (MB);Declared size (kB)", 2500), ("size;declared_bytes", 2.5)],
)
def test_a_bare_declared_column_takes_the_unit_of_the_sizes(header, declared):
    assert read(f"coflow;src;dst;{header}\na;0;1;4;2,5\n").declared.tolist() == [declared]


def test_sizes_that_seem_to_lack_their_unit_get_a_warning():
    warnings = []
    from_document(one_flow(size="4MB", declared=5), warn=warnings.append)
    assert len(warnings) == 1 and "another unit" in warnings[0]


@pytest.mark.parametrize(
    ("cell", "cause"),
    [("0", "cannot declare 0"), ("-1", "declared"), *((word, "`unknown`") for word in ("nan", "?", "4M"))],
)
def test_a_bad_declared_size_is_refused_with_its_place(cell, cause):
    with pytest.raises(InputError, match=f"line 2: .*{cause}"):
        read(f"coflow,src,dst,size,declared\na,0,1,4,{cell}\n")
    with pytest.raises(InputError, match=rf"coflows\[0\].flows\[0\]: .*{cause}"):
        from_document(one_flow(declared=cell))


@pytest.mark.parametrize("format", ["csv", "json"])
def test_a_format_keeps_declared_sizes_exactly(format):
    staged = jobs(jobs=3)
    for workload in (
        read(CSV),
        with_declared_sizes(staged, size_error=1, flow_error=1),
        with_declared_sizes(staged, hide_sizes=True),
    ):
        again = read(written(workload, format))
        assert_array_equal(again.declared, workload.declared)
        assert fingerprint(again) == fingerprint(workload) != fingerprint(with_declared_sizes(workload))


def test_older_releases_refuse_the_json():
    assert to_document(read(CSV))["format"] == json.loads(written(read(CSV), "json"))["format"] == 3


@pytest.mark.parametrize("format", ["facebook", "sincronia", "coflowlib"])
def test_other_formats_warn(format):
    warnings = []
    assert read(written(from_document(one_flow(declared=3)), format, warnings)).declared is None
    assert any("no declared sizes" in warning for warning in warnings)


def test_cuts_carry_declared_sizes():
    said = []
    assert_array_equal(cut(read(CSV), merge=True, warn=said.append).declared, [5.5e6, nan, 5e6])
    assert "1 merged flow unknown" in said[-1]
    assert_array_equal(cut(read(CSV), ports=1, min_size=6e6).declared, [nan, 1e6, 5e6])


def test_errors_are_lognormal_and_paired_across_sigma():
    true = mapreduce(coflows=400)

    def logs(**errors):
        wrong = with_declared_sizes(true, **errors)
        assert fingerprint(with_declared_sizes(wrong)) == fingerprint(true)
        return np.log(wrong.declared / true.size)

    of_coflows, of_flows = logs(size_error=1), logs(flow_error=1)
    first = of_coflows[true.offsets[:-1]]
    assert of_coflows == pytest.approx(first[true.owner], abs=1e-6)
    assert logs(size_error=0.25, flow_error=0.5) == pytest.approx(of_coflows / 4 + of_flows / 2, abs=1e-6)
    for draws in (first, of_flows):
        assert (draws.mean(), draws.std()) == pytest.approx((0, 1), abs=4 / len(draws) ** 0.5)
    assert abs(np.corrcoef(first, of_flows[:400])[0, 1]) < 0.2
    assert not np.allclose(logs(size_error=1, seed=1), of_coflows)


def test_a_seed_gives_the_same_errors_in_every_release():
    assert with_declared_sizes(mapreduce(coflows=2), size_error=0.5).declared[0] == 14742423


@pytest.mark.parametrize(
    "errors", [{"size_error": -1}, {"flow_error": nan}, {"size_error": 1, "hide_sizes": True}]
)
def test_bad_errors_are_refused(errors):
    with pytest.raises(InputError):
        with_declared_sizes(read(CSV), **errors)
