"""The spark hook, with the real PySpark in a Python that has no cofair."""

from pathlib import Path

import pytest

from cofair.experiments import Job, SwitchSpec, Testbed
from cofair.experiments.jobs.together import play

pytestmark = [pytest.mark.testbed, pytest.mark.apps]

SHUFFLES = Path(__file__).with_name("programs") / "shuffles.py"


@pytest.mark.timeout(280)
def test_each_shuffle_is_a_coflow_of_the_bytes_on_the_wire(apps_python):
    job = Job("etl", (str(apps_python), str(SHUFFLES)), (0, 1, 2), "spark")
    with Testbed(SwitchSpec.uniform(3, 2.5e6, duplex=True)) as bed:
        played = play(bed.api, bed.spec, [job], pytest.fail)
    [outcome] = played.outcomes
    assert outcome.warning is None
    assert "[h0] all right" in played.output["etl"]
    skewed, in_waves, adaptive = [seen for seen in outcome.coflows if seen.sizes.total() > 100_000]
    # Two workers hold 2 MB each. Nine tenths go to one reducer, and else half of each one's output leaves it.
    assert sorted(skewed.sizes.values()) == pytest.approx([0.2e6, 1.8e6], rel=0.05)
    assert skewed.registered_bytes == pytest.approx(2e6, rel=0.05)
    assert set(in_waves.sizes) == {(1, 2), (2, 1)}
    for seen in (in_waves, adaptive):
        assert seen.is_whole and seen.registered_bytes == pytest.approx(seen.sizes.total(), rel=0.1)
    registered = sum(seen.registered_bytes for seen in outcome.coflows)
    assert registered == pytest.approx(played.payload(outcome, scheduled=True), rel=0.1)
