"""The Python examples in the README and the manual run, and print exactly what the page shows.

An example that prints is followed by a text block with its output, and there are no other text
blocks. To renew the outputs, run `python -m tests.contracts.test_docs [PAGE ...]`.
"""

import io
import re
import sys
from contextlib import chdir, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^(```python\n(.*?)^```$)(?:\s*^```text\n.*?^```$)?", re.S | re.M)


def with_true_outputs(text):
    """The page, with what each example prints in place of the output that it shows."""
    names = {}

    def run(example):
        with redirect_stdout(io.StringIO()) as stream:
            exec(example[2], names)
        printed = stream.getvalue()
        return example[1] + (f"\n\n```text\n{printed}```" if printed else "")

    with TemporaryDirectory() as folder, chdir(folder):
        return EXAMPLE.sub(run, text)


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_print_what_the_page_shows(page):
    text = page.read_text("utf-8")
    # Any other block would escape the comparison: stray output, or a misspelt or indented fence.
    fences = re.findall(r"^\s*?( *(?:```|~~~).*)", EXAMPLE.sub("", text), re.M)
    assert set(fences[::2]) <= {"```sh", "```r"}
    assert fences[1::2] == ["```"] * len(fences[::2])
    assert text == with_true_outputs(text)


def test_links_lead_to_a_page_and_a_heading():
    for page in PAGES:
        links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8"))
        for name, anchor in links:
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name} links to {name}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.M)
                anchors = [re.sub(r"[^\w -]", "", line).replace(" ", "-") for line in headings]
                assert anchor in anchors, f"{page.name} links to {name}#{anchor}"


if __name__ == "__main__":
    for page in [*map(Path, sys.argv[1:])] or PAGES:
        page.write_text(with_true_outputs(page.read_text("utf-8")), "utf-8")
