"""The spark hook, with the real PySpark in a Python that has no cofair."""

import select
import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

import pytest
from rival import beside_bulk

from cofair.experiments import Job, SwitchSpec, Testbed
from cofair.experiments.jobs.record import as_job
from cofair.experiments.jobs.together import play

pytestmark = [pytest.mark.testbed, pytest.mark.apps, pytest.mark.timeout(280)]

SHUFFLES = Path(__file__).with_name("programs") / "shuffles.py"
FETCHES = ("fair", "cofair", "cofair", "cofair")  # the scheduler of each that runs beside a bulk job


@pytest.fixture(scope="module")
def played(apps_python, tmp_path_factory):
    """One job for all tests, since its cluster takes longer to start than to run."""
    door = str(tmp_path_factory.mktemp("spark") / "door")
    job = Job("etl", (str(apps_python), str(SHUFFLES), door), (0, 1, 2), "spark")
    with (
        ThreadPoolExecutor() as pool,
        Testbed(SwitchSpec.uniform(3, 2.5e6, duplex=True)) as bed,
        socket.create_server(door, family=socket.AF_UNIX) as listener,
    ):
        playing = pool.submit(play, bed.api, bed.spec, [job], pytest.fail)
        while not select.select([listener], [], [], 0.2)[0]:
            assert not playing.done(), playing.result().output
        with listener.accept()[0] as driver, beside_bulk(bed, (1, 2)) as schedule_by:
            for scheduler in FETCHES:
                schedule_by(scheduler)
                driver.sendall(b".")
                assert driver.recv(9) == b"400"
        return playing.result()


def shuffles(played):
    return [seen for seen in played.outcomes[0].coflows if seen.sizes.total() > 100_000]


def test_each_shuffle_is_a_coflow_of_the_bytes_on_the_wire(played):
    [outcome] = played.outcomes
    assert outcome.warning is None and played.seen.queue_fault is None
    assert "[h0] all right" in played.output["etl"]
    skewed, in_waves, adaptive = shuffles(played)[: -len(FETCHES)]
    # Two workers hold 2 MB each. Nine tenths go to one reducer, and else half of each one's output leaves it.
    assert sorted(skewed.sizes.values()) == pytest.approx([0.2e6, 1.8e6], rel=0.05)
    assert skewed.registered_bytes == pytest.approx(2e6, rel=0.05)
    assert set(in_waves.sizes) == {(1, 2), (2, 1)}
    for seen in (in_waves, adaptive):
        assert seen.is_whole and seen.registered_bytes == pytest.approx(seen.sizes.total(), rel=0.1)
    registered = sum(seen.registered_bytes for seen in outcome.coflows)
    assert registered == pytest.approx(played.payload(outcome, scheduled=True), rel=0.1)


def test_a_recorded_stage_follows_its_parents_through_skipped_stages(played):
    stages = as_job(played.outcomes[0], played.spec.fabric).coflows()
    first, second, again = stages[2:5]
    assert {one.id: one.after for one in stages if one.after} == dict.fromkeys(
        (second.id, again.id), (first.id,)
    )
    assert 0 < second.compute < again.compute


def test_beside_a_bulk_job_a_shuffle_takes_less_than_half_as_long_as_with_plain_tcp(played):
    """Its largest flow needs 0.72 s of a whole link, and 4.3 s of a sixth."""
    plain, *scheduled = (seen.cct for seen in shuffles(played)[-len(FETCHES) :])
    print(f"plain TCP: {plain} s, cofair: {scheduled} s")
    assert median(scheduled) < plain / 2
