"""`cofair report`, with its page opened in a real browser."""

import csv
import json
import os
import shutil

import pytest
from sample_results import HOSTILE, distrust, measured, one_link

from cofair.cli.main import run
from cofair.experiments.report.figures import result_plots
from cofair.experiments.simulation import simulate_schedulers
from cofair.experiments.wording import plain

BROWSER_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The report of an untrusted measurement full of hostile text, and of a simulation with the same name."""
    folder = tmp_path_factory.mktemp("report")
    real = measured(repeats=2, ids=HOSTILE, machine={HOSTILE[0]: HOSTILE[1]})
    real.settings["source"] = HOSTILE[0]
    distrust(real.runs[1], cause=HOSTILE[1])
    model = simulate_schedulers(one_link("abc"), ["cofair"])
    for name, result in (("a", real), ("b", model)):
        (folder / name).mkdir()
        (folder / name / "r.json").write_text(result.to_json())
    inputs = [f"{folder}/a/r.json", f"{folder}/b/r.json"]
    outputs = ["--out", f"{folder}/page.html", "--export", f"{folder}/export", "--formats", "pdf,svg"]
    assert run(["report", *inputs, *outputs]) == 3
    return folder


def test_the_page_in_a_browser(folder):
    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if chromium is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no chromium on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium, args=BROWSER_FLAGS).new_page()
        requests, complaints = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.goto((folder / "page.html").as_uri())
        assert [url for url in requests if not url.startswith("data:")] == [page.url]
        assert complaints == [] and page.title() == "cofair report" and page.locator("script").count() == 0

        real, model = page.locator("section").all()
        assert real.locator("h2").inner_text() == f"MEASURED on the testbed: {HOSTILE[0]}"
        assert HOSTILE[1] in real.get_by_role("alert").inner_text()
        assert real.locator(".comparison tbody th").all_inner_texts() == ["cofair", "sincronia (!)"]
        assert "98.0 (!)" in real.locator(".evidence").inner_text()
        assert "measured" not in model.inner_text().lower()
        # Both hold a run of cofair, and neither is mixed into the other.
        assert model.locator(".comparison td").all_inner_texts() == ["3.33", "2.00", "1.00", "0", "0.923"]

        assert (real.locator("img").count(), model.locator("img").count()) == (5, 3)
        assert page.evaluate("[...document.images].every(image => image.complete && image.naturalWidth > 0)")
        real.locator("summary").click()
        assert set(real.locator(".coflows .id").all_inner_texts()) == set(map(plain, HOSTILE))
        page.set_viewport_size({"width": 390, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= 390


def test_exported_plots_say_what_they_are(folder):
    export = folder / "export"
    for name in ("summary", "slowdown", "timeline", "model", "ports"):
        assert (export / f"1-r-measured-{name}.pdf").read_bytes().startswith(b"%PDF")
        assert "MEASURED on the testbed · UNTRUSTED" in (export / f"1-r-measured-{name}.svg").read_text()
    assert len(list(export.glob("2-r-simulated-*.svg"))) == 3
    assert all("SIMULATED" in path.read_text() for path in export.glob("2-*.svg"))


def test_exported_tables_hold_every_run_and_no_formula(folder):
    def read(name):
        with open(folder / f"export/1-r-measured-{name}.csv", newline="", encoding="utf-8") as file:
            return list(csv.DictReader(file))

    coflows = read("coflows")
    assert len(coflows) == 4 * len(HOSTILE) and coflows[2]["id"] == f"'{HOSTILE[2]}"
    assert [row["trusted"] for row in read("runs")] == ["True", "False", "True", "True"]
    cofair = read("summary")[0]
    assert float(cofair["max_slowdown"]) == pytest.approx(4.5 * 1.015)
    assert float(cofair["max_slowdown_ci95"]) == pytest.approx(12.706 * 4.5 * 0.005, rel=1e-4)


def test_the_ccdf_holds_the_slowdowns_and_the_target():
    plot = next(plot for plot in result_plots(measured(target=3.0)) if plot.name == "slowdown")
    lines = {line.get_label(): line for line in plot.figure.axes[0].lines}
    assert lines["cofair"].get_xdata() == pytest.approx([1.01, 1.515, 2.02])
    assert lines["cofair"].get_ydata() == pytest.approx([1, 2 / 3, 1 / 3])
    assert lines["target, 3.00"].get_xdata()[0] == 3


def test_a_result_with_only_the_required_fields(tmp_path, capsys):
    summary = {"avg_cct": 1, "max_slowdown": 1, "violations": 0, "stretch_index": 0, "jain": 1}
    coflow = {"id": "x", "cct": 1, "isolation": 1, "slowdown": 1}
    runs = [{"scheduler": "mine", "summary": summary, "coflows": [coflow]}]
    document = {"format": 1, "backend": "testbed", "min_slowdown": 1, "target": None, "runs": runs}
    (tmp_path / "r.json").write_text(json.dumps(document))
    assert run(["report", f"{tmp_path}/r.json", "--out", f"{tmp_path}/r.html"]) == 0
    assert "Not checked" in (tmp_path / "r.html").read_text()
    assert run(["report", f"{tmp_path}/r.json"]) == 0
    assert "mine" in capsys.readouterr().out


@pytest.mark.parametrize(
    "damage, cause",
    [
        (lambda text: text[:100], "not JSON"),
        (lambda text: "[]", "not a result"),
        (lambda text: text.replace('"format": 1', '"format": 99'), "format 99"),
        (lambda text: text.replace('"cct": 1.01', '"cct": 0'), "above 0"),
        (lambda text: text.replace("[[1.0, 0.9]]", "[[1.0]]"), "port use"),
    ],
)
def test_a_damaged_result_is_refused(tmp_path, capsys, damage, cause):
    (tmp_path / "r.json").write_text(damage(measured().to_json()))
    assert run(["report", f"{tmp_path}/r.json", "--out", f"{tmp_path}/r.html"]) == 2
    assert cause in capsys.readouterr().err and not (tmp_path / "r.html").exists()
