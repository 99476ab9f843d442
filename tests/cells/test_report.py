import os
import re
import shutil
import subprocess
from html import unescape
from html.parser import HTMLParser

import dask.array as da
import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.image import imread

from gbalign import GradientBridgedProcrustes, datasets, metrics

AWKWARD = ["<script>alert(1)</script>", '"><img src=x onerror=alert(1)>', "{{ 7 * 7 }} é&amp; </style>"]


class Page(HTMLParser):
    """The elements of a page, and the cells of the tables under each heading."""

    def __init__(self, text):
        super().__init__()
        self.text, self.tags, self.attributes = text, set(), []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes += attributes

    def section(self, name):
        return self.text.partition(f'<h2 id="{name}">')[2].partition("<h2")[0]

    def rows(self, name):
        rows = re.findall(r"<tr>(.*?)</tr>", self.section(name), re.DOTALL)
        cells = [re.findall(r"<t[hd]\b[^>]*>(.*?)</t[hd]>", row, re.DOTALL) for row in rows]
        return {unescape(first): rest for first, *rest in cells}


def report(path, cells, batch, labels=None):
    model = GradientBridgedProcrustes().fit(cells, labels, batch=batch)
    model.report(path)
    return model, Page(path.read_text("utf-8"))


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    cells = datasets.simulated_cells(240, n_types=3, n_dims=4)
    batch, types = (cells.obs[key].cat.rename_categories(AWKWARD) for key in ("batch", "cell_type"))
    path = tmp_path_factory.mktemp("report") / "report.html"
    return path, cells, *report(path, cells.obsm["X_pca"], batch, types)


def test_names_stay_text_and_nothing_is_fetched(awkward):
    *_, page = awkward
    assert not page.tags & {"script", "img", "link", "iframe"}
    assert all(value.startswith("#") for name, value in page.attributes if name in ("src", "href"))
    assert set(AWKWARD) <= page.rows("batches").keys() & page.rows("uncertainty").keys()


def test_the_figures_are_the_models(awkward):
    _, cells, model, page = awkward
    both = (cells.obsm["X_pca"], model.transform())
    mixing = [metrics.batch_mixing(points, cells.obs["batch"], cells.obs["cell_type"]) for points in both]
    assert page.rows("scores")["Batch mixing"][:2] == [f"{value:.2f}" for value in mixing]
    sizes = cells.obs["batch"].value_counts(sort=False)
    assert [int(page.rows("batches")[name][0]) for name in AWKWARD] == sizes.tolist()
    assert page.rows("options").keys() >= {*model.get_params(), "gbalign", "scanpy"}
    assert page.text.count("h0") >= 6 * cells.n_obs


def test_a_browser_shows_it_and_highlights_a_batch(awkward, tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("needs Chromium on the PATH")
    path, *_, page = awkward
    chosen = tmp_path / "chosen.html"
    chosen.write_text(page.text.replace('id="batch0"', 'id="batch0" checked'), "utf-8")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync"
    flags += " disable-component-update window-size=1000,1250 dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    seen = []
    for file in (path, chosen):
        own = [f"--user-data-dir={tmp_path / file.stem}", f"--screenshot={tmp_path / 'page.png'}"]
        command = [browser, *(f"--{flag}" for flag in flags.split()), *own, file.as_uri()]
        shown = Page(subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode())
        assert not shown.tags & {"script", "img"}
        assert set(AWKWARD) <= shown.rows("batches").keys()
        pixels = imread(tmp_path / "page.png")[..., :3]
        colours = [re.search(rf"\.batch{code} {{ color: (#\w+)", page.text)[1] for code in range(3)]
        seen.append(np.array([np.isclose(pixels, to_rgb(c), atol=0.01).all(axis=-1).sum() for c in colours]))
    assert seen[0].min() > 2000
    assert seen[1][0] > seen[0][0]
    assert (seen[1][1:] < seen[0][1:] / 4).all()


def test_lazy_cells_without_labels_are_clustered(tmp_path):
    cells = datasets.simulated_cells(300, n_types=3, n_dims=2)
    _, page = report(tmp_path / "r.html", da.from_array(cells.obsm["X_pca"], (100, 2)), cells.obs["batch"])
    rows = page.rows("uncertainty")
    assert sum(int(row[0]) for name, row in rows.items() if re.fullmatch(r"Cluster \d+", name)) == 300
    assert "Cell-type purity" not in page.rows("scores")


def test_a_population_of_one_batch_is_listed(tmp_path):
    cells = datasets.simulated_cells(360, n_types=4, n_dims=2)
    batch, types = (cells.obs[key].to_numpy(str).astype(object) for key in ("batch", "cell_type"))
    own = np.flatnonzero(batch == "batch 1")[:30]
    cells.obsm["X_pca"][own], types[own] = np.random.default_rng(0).normal(60, 1, (30, 2)), "tumour"
    _, page = report(tmp_path / "r.html", cells.obsm["X_pca"], batch, types)
    assert page.rows("lone")["tumour *"] == ["batch 1", "30", "30"]


def test_cells_are_drawn_by_their_condition_if_they_have_one(awkward, tmp_path):
    assert "by-condition" not in awkward[-1].text
    cells, treated = datasets.simulated_cells(240, n_types=3, n_dims=2), np.arange(240) % 3 == 0
    condition = np.where(treated, "treated", "control")
    model = GradientBridgedProcrustes().fit(
        cells.obsm["X_pca"], batch=cells.obs["batch"], condition=condition
    )
    model.report(path := tmp_path / "r.html")
    text = path.read_text("utf-8")
    code = re.search(r'<i class="(condition\d)"></i>treated', text)[1]
    assert "".join(re.findall(rf'<path class="{code}" d="(.*?)"', text)).count("h0") == 2 * treated.sum()
    assert re.search("moves between (control and treated|treated and control)", text)


def test_among_many_batches_the_doubtful_ones_are_named_above_the_table(awkward, tmp_path):
    assert "Scroll" not in awkward[-1].section("batches")
    cells = datasets.simulated_cells(960, n_batches=16, n_types=3, n_dims=2)
    own = np.flatnonzero(cells.obs["batch"] == "batch 15")[:30]
    cells.obsm["X_pca"][own] = np.random.default_rng(0).normal(60, 1, (30, 2))
    model, page = report(tmp_path / "r.html", cells.obsm["X_pca"], cells.obs["batch"])
    above = page.section("batches").partition("<table>")[0]
    assert f"The least matched: batch 15 ({model.summary()['share_matched']['batch 15']:.0%})" in above
    assert "The most uncertain: batch 15 (" in above
    assert "Group" not in page.rows("batches")["Batch"]
