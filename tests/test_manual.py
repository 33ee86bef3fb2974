"""The manual's code runs, prints what the manual shows, and its links lead somewhere."""

import doctest
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
NUMBER = r"\d+(?:\.\d+)?"


# A simulated run is chaotic, so these lines differ between processors, by up to these factors.
SIMULATED = {"RMS, ": 2, "Upright ": 1.3, "mine ": 1.2, "(": 1.25}


def factors(shown):
    for line in shown.splitlines():
        loose = [factor for start, factor in SIMULATED.items() if line.lstrip().startswith(start)]
        yield from [max(loose, default=1.02)] * len(re.findall(NUMBER, line))


def shows(printed, shown):
    """Tell whether the words are the same, and each number is within a factor of the one shown."""
    allowed = list(factors(shown))
    printed, shown = (" ".join(re.sub("---+", "---", each).split()) for each in (printed, shown))
    parts = [re.split(NUMBER, part.strip()) for part in shown.split("...")]
    pattern = ".*".join(f"({NUMBER})".join(map(re.escape, words)) for words in parts)
    found = re.fullmatch(pattern, printed)
    pairs = zip(found.groups(), re.findall(NUMBER, shown), allowed, strict=True) if found else ()
    return bool(found) and all(float(b) / f <= float(a) <= float(b) * f for a, b, f in pairs)


def test_a_changed_word_or_number_is_noticed():
    assert shows("a 1.01 ms\nb\nc 0", "a  1 ms ... c 0")
    assert not any(shows(each, "a 1 ms") for each in ("a 1.1 ms", "a 1 s", "a 1 ms b"))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```pycon" in page.read_text("utf-8")], ids=lambda p: p.name
)
def test_the_docs_python_examples(page):
    source = "\n".join(re.findall(r"```pycon\n(.*?)```", page.read_text("utf-8"), re.S))
    results = doctest.DocTestRunner().run(
        doctest.DocTestParser().get_doctest(source, {}, page.name, None, 0)
    )
    assert results.attempted
    assert not results.failed


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=lambda p: p.name
)
@pytest.mark.mostly_slow
def test_the_manuals_code_runs_and_prints_what_is_shown(cli, capfd, page):
    scope, printed = {"__name__": "manual"}, ""
    for kind, code in re.findall(r"```(\w+)\n(.*?)```", page.read_text("utf-8"), re.S):
        if kind == "python":
            exec(code, scope)
            printed = capfd.readouterr().out
        elif kind == "shell":
            results = [cli(*line.split()[1:]) for line in code.splitlines()]
            assert [each.code for each in results] == [0] * len(results)
            printed = "".join(each.out for each in results)
        elif kind == "text":
            assert shows(printed, code), printed


@pytest.mark.slow
def test_the_example_of_a_pytest_file_is_shown_whole_and_passes():
    example = ROOT / "examples/test_own_script.py"
    assert example.read_text("utf-8") in (ROOT / "docs/mock.md").read_text("utf-8")
    command = [sys.executable, "-m", "pytest", "-n0", "-p", "no:cacheprovider", example]
    assert "2 passed" in subprocess.run(command, capture_output=True, text=True, check=False).stdout


@pytest.mark.slow
def test_the_docs_specifications(cli):
    specs = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/design.md").read_text("utf-8"), re.S)
    assert specs
    for spec in specs:
        Path("spec.toml").write_text(spec, "utf-8")
        assert cli("design", "spec.toml").code == 0


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def test_the_docs_links():
    for page in PAGES:
        links = re.findall(r'(?:\]\(|src=")(?!http)([^)#"]*)#?([^)"]*)', page.read_text("utf-8"))
        for name, anchor in links:
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            assert not anchor or anchor in anchors(target), (page.name, name, anchor)


def test_the_readme_leads_to_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"{page.name})" not in readme] == []


def test_each_claim_names_tests_that_exist():
    sources = "".join(path.read_text("utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    rows = re.findall(r"^\| (?!Claim|---).*", (ROOT / "docs/claims.md").read_text("utf-8"), re.M)
    for row in rows:
        names = re.findall(r"`(test_\w+)`", row)
        assert names, row
        assert [name for name in names if f"def {name}(" not in sources] == []
