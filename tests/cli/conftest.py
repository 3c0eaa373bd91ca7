import json
from pathlib import Path

import pytest

from cofair.cli.main import run


@pytest.fixture
def cofair(capsys, tmp_path, monkeypatch, request):
    """Runs a command line in a folder whose jobs.csv holds the test module's JOBS."""
    monkeypatch.chdir(tmp_path)
    Path("jobs.csv").write_text(request.module.JOBS)

    def call(line, *, status=0):
        assert run(line.split()) == status
        out, err = capsys.readouterr()
        return err if status else json.loads(out) if "--json" in line else out

    return call
