"""docs/python.md holds the docstring of every public name."""

from docs.python_page import PAGE, page

import spinprint


def test_the_page_is_current():
    text = PAGE.read_text("utf-8")
    assert text == page(), "run python tests/docs/python_page.py"
    assert all(f"\n## {name}\n" in text for name in spinprint.__all__)
