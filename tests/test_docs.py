import re
import runpy
import subprocess
from decimal import Decimal
from importlib import import_module
from operator import attrgetter

import pytest
from refresh import PAGES, RUNNABLE, refreshed
from running import with_outputs
from support import FAMILIES, PLUGINS, ROOT, wide_frame

import distdiff

CLAIMS = ROOT / "docs" / "claims.md"
EACH_PAGE = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@EACH_PAGE
def test_generated_parts_are_current(page):
    assert page.read_text() == refreshed(page), "run `make docs`"


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="needs a clone")
def test_every_kept_table_and_figure_is_shown_or_linked():
    manual = "".join(page.read_text() for page in PAGES)
    tracked = subprocess.check_output(["git", "ls-files", "results"], cwd=ROOT, text=True).split()
    made = [path for path in tracked if not path.endswith((".csv", ".json"))]
    assert made
    assert [path for path in made if path not in manual] == []


def test_links_lead_to_files():
    links = [
        page.parent / target
        for page in PAGES
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text())
    ]
    assert links
    assert [link for link in links if not link.exists()] == []


def test_links_lead_to_headings():
    def anchors(path):
        headings = re.findall(r"(?m)^#+ (.*)", path.read_text())
        return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}

    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#:]*)#([^)]+)\)", page.read_text()):
            assert anchor in anchors(page.parent / target if target else page), (page.name, anchor)


def test_the_functions_that_the_manual_names_exist():
    named = [
        pair for page in PAGES for pair in re.findall(r"`([\w/]+\.py):([\w.]+)`", page.read_text())
    ]
    assert len(named) > 15
    for path, name in named:
        module = import_module("distdiff." + path.removesuffix(".py").replace("/", "."))
        assert attrgetter(name)(module)


@pytest.mark.slow
@pytest.mark.parametrize("page", sorted(RUNNABLE.keys() - {CLAIMS}), ids=lambda page: page.name)
def test_the_examples_run_and_print_what_the_page_shows(page, tmp_path):
    """Machines round differently, so a number may be off by 2% or in its last digit."""
    number = re.compile(r"[+-]?\d+\.\d+|\de-\d+")
    shown, printed = page.read_text(), with_outputs(page.read_text(), tmp_path)
    assert number.sub("", printed).split() == number.sub("", shown).split()
    for ours, theirs in zip(number.findall(printed), number.findall(shown), strict=True):
        last_digit = 10.0 ** Decimal(theirs).as_tuple().exponent
        assert float(ours) == pytest.approx(float(theirs), rel=0.02, abs=1.5 * last_digit)
    for picture in RUNNABLE[page]:
        assert (tmp_path / picture).read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_commands_on_testing_a_claim_lead_to_a_table_with_deviations(tmp_path):
    """A verdict on so small a run may go either way on another machine, so only the form counts."""
    outputs = re.findall(r"(?s)```text\n(.*?)```", with_outputs(CLAIMS.read_text(), tmp_path))
    for output, words in zip(outputs, ["Verdict:", "95% interval", "±", "CRPS-sum"], strict=True):
        assert words in output
    assert (tmp_path / "runs/studies/bernoulli/table.tex").exists()
    assert (tmp_path / "samples.npz").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    "parts",
    [
        {"diffusion.schedule": "geometric", "training.loss": "huber", "diffusion.method": "heun"},
        {"diffusion.process": "learnt", "model.network": "mlp"},
    ],
)
def test_the_parts_in_the_tutorial_on_own_networks_train_and_forecast(parts):
    page = re.sub(r"(?s)<!--.*?<!-- end -->", "", (ROOT / "docs" / "own_network.md").read_text())
    names, frame = runpy.run_path(str(PLUGINS["residual"])), wide_frame()
    for code in re.findall(r"(?s)```python\n(.*?)```", page):
        exec(code, names)
    runpy.run_path(str(PLUGINS["mlp"]))
    distdiff.register("together", defaults=names["DEFAULTS"])(names["Together"])
    settings = {"model.network": "together", "training.steps_per_epoch": 100} | parts
    settings |= {"model.linear_blend": False, "model.shrinkage": False}
    model = distdiff.Forecaster(config=FAMILIES["residual"], settings=settings).fit(frame)
    mse = model.backtest(frame).scores.set_index("model")["mse"]
    assert mse["distdiff"] < mse["seasonal naive"]
