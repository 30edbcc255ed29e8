"""The manual's commands and examples, as they are printed."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from tests.helpers import invoke

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
NUMBER = r"\d+(?:\.\d+)?"


@pytest.fixture(autouse=True)
def checkout(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "sample_data", tmp_path / "sample_data")
    monkeypatch.chdir(tmp_path)


def commands(page):
    """Those in indented blocks. Fenced ones need files or tools of the reader's own."""
    text = re.sub(r"```.*?```", "", (ROOT / page).read_text(), flags=re.DOTALL).replace("\\\n", "")
    return [shlex.split(line)[1:] for line in re.findall(r"^    (ionocal .*)", text, re.MULTILINE)]


@pytest.mark.parametrize("page", ["docs/walkthrough.md", "docs/commands.md"])
def test_the_commands_run(page):
    assert commands(page)
    printed = []
    for words in commands(page):
        result = invoke(*words)
        assert result.exit_code == 0, (words, result.stderr)
        printed += [(wording(line), numbers(line)) for line in result.stdout.splitlines()]
    for block in re.findall(r"```text\n(.*?)```", (ROOT / page).read_text(), re.DOTALL):
        for line in (each for each in block.splitlines() if "..." not in each):
            assert (wording(line), pytest.approx(numbers(line), rel=0.25)) in printed, line


def wording(line):
    return " ".join(re.sub(NUMBER, "#", line).split())


def numbers(line):
    return [float(each) for each in re.findall(NUMBER, line)]


def test_the_readme_has_only_commands_of_the_walkthrough():
    assert set(map(tuple, commands("README.md"))) <= set(
        map(tuple, commands("docs/walkthrough.md"))
    )


def test_the_python_examples_run():
    names = {}
    for code in re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL
    ):
        exec(code, names)
    assert names["prediction"].model.segments[0].ionosphere.thickness_km == 150
