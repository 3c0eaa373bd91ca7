import configparser

import yaml
from manual import ROOT


def test_the_citation_names_this_version_and_the_paper_that_the_readme_links():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    assert {"cff-version", "message", "title", "authors"} <= citation.keys()
    assert citation["version"] == setup["metadata"]["version"]
    readme, paper = (ROOT / "README.md").read_text(encoding="utf-8"), citation["preferred-citation"]
    assert f"]({paper['url']})" in readme
    assert all(author["family-names"] in " ".join(readme.split()) for author in paper["authors"])
