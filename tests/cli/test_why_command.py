import pytest

JOBS = "coflow,src,dst,size\nfirst,0,0,250MB\n[bold]late,1,0,500MB\n"


def test_it_says_where_the_time_went(cofair):
    cofair("simulate jobs.csv --schedulers fifo,fair --out r.json")
    said = cofair("why r.json [bold]late --scheduler fifo")
    assert said.startswith("SIMULATED") and "greedy allocation" in said and "Under fair" not in said
    assert "Under fifo, [bold]late took 6.00 s, where alone it needs 4.00 s." in said
    assert [" ".join(line.split()) for line in said.splitlines() if line.startswith("  ")] == [
        "4.000 s 66.7% sent its own data on these links",
        "2.000 s 33.3% waited at egress 0 behind first",
        "6.000 s 100% in all",
    ]
    _, fair = cofair("why r.json first --json")["runs"]
    assert fair["links"][1] == {"link": "egress 0", "own": 2, "behind": {"[bold]late": 2}, "unused": 0}


@pytest.mark.parametrize(
    ("flags", "question", "answer"),
    [
        ("--no-keep-schedule", "first", "Run this again: cofair "),
        ("--no-keep-schedule", "first", " --keep-schedule"),
        ("", "frist", "no coflow 'frist': its coflows are 'first', '[bold]late'"),
        ("", "first --scheduler varys", "no run of 'varys', only of cofair"),
        ("--schedulers optimal", "first", "an exact solver gives only the times at which flows end"),
    ],
)
def test_what_it_cannot_answer_it_explains(cofair, flags, question, answer):
    cofair(f"simulate jobs.csv {flags} --out r.json")
    assert answer in cofair(f"why r.json {question}", status=2)


def test_a_schedule_is_kept_when_it_is_asked_for_or_saved_and_small(cofair, monkeypatch):
    def is_kept(flags):
        return "schedule" in cofair(f"simulate jobs.csv --json {flags}")["runs"][0]

    assert (is_kept(""), is_kept("--keep-schedule"), is_kept("--out r.json")) == (False, True, True)
    monkeypatch.setattr("cofair.cli.keeping.FEW_FLOWS", 1)
    assert not is_kept("--out r.json")
