"""What the pages name exists: links, files, commands and flags. This covers the long blocks too."""

import ast
import re
import subprocess
from importlib import import_module

import pytest
import surface
from manual import PAGES, ROOT, blocks_of, prose_of

by_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def code_of(page):
    """Its shell blocks, and all that it has between backticks."""
    scripts = [block.text for block in blocks_of(page) if block.language in ("sh", "console")]
    spans = [span.replace("\n", " ") for span in re.findall(r"`([^`]+)`", prose_of(page))]
    return "\n".join(scripts + spans).replace("\\\n", " ")


@by_page
def test_links_lead_somewhere(page):
    broken = []
    for link in re.findall(r"\]\((?!https?://)([^)\s]+)\)", prose_of(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def test_the_readme_links_the_index_and_that_links_every_page():
    def linked_from(page):
        return {(page.parent / link).resolve() for link in re.findall(r"\]\(([^)#\s]+)\)", prose_of(page))}

    readme, index = ROOT / "README.md", ROOT / "docs/README.md"
    assert index.resolve() in linked_from(readme)
    assert {page.resolve() for page in PAGES if page not in (readme, index)} - linked_from(index) == set()


@by_page
def test_files_of_the_repository_exist(page):
    tops = "benchmarks|cli|controller|docs|examples|experiments|scheduler|scripts|tests|topologies|workloads"
    paths = re.findall(rf"(?<![\w./-])(?:{tops})/[\w./-]*", code_of(page))
    assert [path for path in paths if not (ROOT / path).exists()] == []


@by_page
def test_commands_have_the_flags_that_they_are_given(page):
    commands, unknown = surface.commands(), []
    for name, rest in re.findall(r"(?<![\w./-])cofair ([a-z]+)([^\n|;&#]*)", code_of(page)):
        command = f"cofair {name}"
        known = commands.get(command, {}) | {
            flag: facts
            for word in rest.split()
            for flag, facts in commands.get(f"{command} {word}", {}).items()
        }
        flags = [] if name == "exec" else re.findall(r"(?<= )--[\w-]+", rest)
        unknown += [f"{command} {flag}" for flag in ["--help", *flags] if flag not in known]
    assert unknown == []


@pytest.mark.parametrize(
    "block", [block for page in PAGES for block in blocks_of(page) if block.mark == "long"], ids=str
)
def test_a_long_block_parses_and_its_imports_exist(block):
    if block.language != "python":
        assert subprocess.run(["bash", "-n"], input=block.text, text=True).returncode == 0
        return
    for node in ast.walk(ast.parse(block.text)):
        if isinstance(node, ast.ImportFrom):
            assert all(hasattr(import_module(node.module), alias.name) for alias in node.names)
