"""Every table and plot names its transport."""

import csv

import pytest
from sample_results import measured

from cofair.cli.main import run
from cofair.experiments.results import Transport


def stock(remedies):
    result = measured(schedulers=("cofair", "fair"))
    result.settings |= {"tcp": "cubic", "buffer": 100}
    for one, used in zip(result.runs, (remedies, []), strict=True):
        counts = {"drops": 2438, "retransmissions": 4787, "timeouts": 1126}
        one.transport = Transport(tcp="cubic", buffer=100, remedies=used, idle_share=0.03, **counts)
    return result


@pytest.mark.parametrize(
    ("result", "tcp", "name"),
    [
        (measured(), "ideal", "ideal TCP (fixed window, no loss)"),  # as the first release stored it
        (stock(["turns"]), "cubic", "stock TCP (cubic), queues of 100 packets, remedies: turns"),
        (stock([]), "cubic", "stock TCP (cubic), queues of 100 packets, no remedies"),
    ],
)
def test_the_transport_is_named_everywhere(tmp_path, capsys, result, tcp, name):
    (saved := tmp_path / "r.json").write_text(result.to_json())
    assert run(["report", str(saved)]) == 0
    table = capsys.readouterr().out
    assert (
        run(["report", str(saved), f"--out={tmp_path}/r.html", f"--export={tmp_path}", "--formats=svg"]) == 0
    )
    page, plots = (tmp_path / "r.html").read_text(), [path.read_text() for path in tmp_path.glob("*.svg")]
    assert len(plots) == 5 and all(name in text for text in (table, page, *plots))
    assert max(map(len, table.splitlines())) <= 80
    sheets = {
        path.stem: list(csv.DictReader(path.read_text().splitlines())) for path in tmp_path.glob("*.csv")
    }
    assert len(sheets) == 4 and {row["tcp"] for rows in sheets.values() for row in rows} == {tcp}
    if tcp != "ideal":
        assert all(word in text for word in ("2438", "4787", "1126", "timeouts") for text in (table, page))
        assert sheets["r-measured-runs"][0]["timeouts"] == "1126"
