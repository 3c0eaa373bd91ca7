"""Spark's logs as jobs."""

from workload_samples import read, spark_job, spark_log, spark_stage, spark_task


def timed(task, launched, finished, waited):
    start = 1_600_000_000_000
    task["Task Info"] |= {"Launch Time": start + launched, "Finish Time": start + finished}
    task["Task Metrics"]["Shuffle Read Metrics"]["Fetch Wait Time"] = waited
    return task


def graph(workload):
    return {one.id: (one.job, one.release, one.after, one.compute) for one in workload.coflows()}


EVENTS = [
    spark_stage(0, [0], after=[]),
    spark_task(0, 0, "a", wrote=100),
    # In two waves over 2 s, its tasks wait for a quarter of their time.
    spark_stage(1, [1], reads=[0], at=1000, tasks=2, after=[0]),
    timed(spark_task(1, 0, "b", 50, wrote=40), 1000, 2000, 100),
    timed(spark_task(1, 1, "b", 50, wrote=40), 2000, 3000, 400),
    spark_stage(2, [2], reads=[1], at=3000, after=[1]),  # which finds all its input on its own host
    spark_task(2, 0, "b", wrote=30),
    spark_job(spark_stage(3, [1], reads=[0]), spark_stage(4, [2], reads=[1], after=[3])),  # both are skipped
    spark_stage(5, [5], reads=[1], at=4000, after=[3]),
    timed(spark_task(5, 0, "c", 80, wrote=10), 4000, 5000, 200),
    spark_stage(6, [6], reads=[2, 5], at=5500, after=[4, 5]),
    spark_task(6, 0, "a", 40),
]


def test_a_stage_follows_the_writers_of_its_shuffles_through_skipped_and_local_stages():
    assert graph(read(spark_log(EVENTS), stages=True)) == {
        "stage-1": ("app-1", 0, (), 1),
        "stage-5": ("app-1", 0, ("stage-1",), 2.5),
        "stage-6": ("app-1", 0, ("stage-1", "stage-5"), 1.3),
    }
    plain = read(spark_log(EVENTS))
    assert (plain.jobs, plain.release.tolist()) == (None, [0, 3, 4.5])


def test_each_application_is_a_job_that_arrives_with_its_first_stage():
    late = [spark_stage(0, [0], at=7000), EVENTS[1], spark_stage(1, [1], reads=[0], at=7250), EVENTS[3]]
    workload = read(spark_log(EVENTS) + spark_log(late, "app-2"), stages=True)
    assert graph(workload)["app-2/stage-1"] == ("app-2", 7, (), 0.25)
    assert graph(workload)["app-1/stage-5"] == ("app-1", 0, ("app-1/stage-1",), 2.5)
