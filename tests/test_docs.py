"""Runs the Python blocks of the README and the docs that follow a line `<!-- run -->`.

A page's blocks run in order, in one namespace and in a folder that holds only the configs.
"""

import re
import shutil
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parents[1]
MARK = "<!-- run -->"
BLOCK = re.compile(rf"^{MARK}\s*^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if MARK in page.read_text("utf-8").splitlines()
]


def test_the_python_pages_are_marked():
    assert {"README.md", "python.md", "deep-learning.md"} <= {page.name for page in PAGES}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_a_pages_examples_run(page, tmp_path, monkeypatch):
    text = page.read_text("utf-8")
    blocks = list(BLOCK.finditer(text))
    assert len(blocks) == text.splitlines().count(MARK), "a mark is not followed by Python"
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    with torch.random.fork_rng():
        torch.manual_seed(0)
        for block in blocks:
            lines_before = "\n" * text.count("\n", 0, block.start(1))
            exec(compile(lines_before + block[1], str(page), "exec"), namespace)
