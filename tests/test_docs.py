import re

import pytest
from refresh import PAGES, refreshed
from support import ROOT

from distdiff.display.tables import to_markdown
from distdiff.tuning.ledger import Ledger
from distdiff.tuning.table import hyperparameter_rows

EACH_PAGE = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@EACH_PAGE
def test_generated_parts_are_current(page):
    assert page.read_text() == refreshed(page), "run `make docs`"


def test_the_hyperparameter_table_follows_from_the_committed_trials():
    folder = ROOT / "results" / "search"
    rows = hyperparameter_rows(Ledger.open(folder))
    assert to_markdown(rows) == (folder / "table.md").read_text()


def test_links_lead_to_files():
    links = [
        page.parent / target
        for page in PAGES
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text())
    ]
    assert links
    assert [link for link in links if not link.exists()] == []
