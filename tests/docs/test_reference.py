"""docs/reference.md is what scripts/reference.py writes, and that covers every public name."""

import importlib
import runpy
from types import SimpleNamespace

from manual import ROOT

script = SimpleNamespace(**runpy.run_path(str(ROOT / "scripts/reference.py")))


def test_every_public_name_has_a_docstring():
    assert script.undocumented() == []


def test_the_page_is_up_to_date():
    assert script.PAGE.read_text(encoding="utf-8") == script.page(), "run `python scripts/reference.py`"


def test_the_page_has_every_name_that_a_package_exports():
    page = script.PAGE.read_text(encoding="utf-8")
    folders = [path.parent for path in ROOT.glob("*/__init__.py")]
    packages = [path.parent.relative_to(ROOT) for folder in folders for path in folder.rglob("__init__.py")]
    modules = [importlib.import_module(".".join(("cofair", *package.parts))) for package in packages]
    names = [name for module in modules for name in getattr(module, "__all__", ())]
    assert "simulate" in names
    assert [name for name in names if f"\n### {name}\n" not in page] == []
