import re
from html.parser import HTMLParser

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from fjlt.cli.charts import round_ticks
from fjlt.cli.report import render_report
from fjlt.diagnostics.distortion import distortion
from fjlt.maps.laws import ChiSquared, HalfNormalMean, RandomSubspace, worst_eps


class Page(HTMLParser):
    def __init__(self, X, Y, settings=None, **options):
        super().__init__()
        self.elements, self.texts = [], []
        self.source = render_report(X, Y, settings=settings or {"method": "gaussian"}, **options)
        self.feed(self.source.encode().decode())
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append(data)

    def styled(self, name):
        return [attrs for _, attrs in self.elements if attrs.get("class") == name]

    def figure(self, meaning):
        index = next(i for i, text in enumerate(self.texts) if meaning in text)
        return float(self.texts[index - 1].rstrip("%")) / 100


@pytest.fixture
def data(rng):
    X = rng.standard_normal((200, 100))
    return X, X @ rng.standard_normal((100, 64)) / 8


def test_figures_are_those_of_the_data(data):
    X, Y = data
    page = Page(X, Y, law=ChiSquared(64), ids=[f"doc{i}" for i in range(200)], total_rows=10**6)
    result = distortion(X, Y)
    assert page.figure("worst error measured") == pytest.approx(result.worst, abs=5e-4)
    before, after = (np.argsort(cdist(points, points))[:, 1:11] for points in data)
    kept = np.mean([len(set(a) & set(b)) for a, b in zip(before, after, strict=True)]) / 10
    assert page.figure("nearest neighbours kept") == pytest.approx(kept, abs=6e-4)
    i, j, _ = result.worst_pairs[0]
    assert f"doc{i} doc{j} {np.linalg.norm(X[i] - X[j]):.5g} {np.linalg.norm(Y[i] - Y[j]):.5g}" in page.text
    assert "a sample of 200 rows" in page.text
    assert "method gaussian" in page.text


def test_a_limit_is_shown_only_where_it_promises_something(data):
    page = Page(*data, law=ChiSquared(640), total_rows=10**6)
    assert page.figure("predicted limit") == pytest.approx(worst_eps(ChiSquared(640), 10**6, 0.05), abs=5e-4)
    page = Page(*data, law=ChiSquared(64), total_rows=10**6)
    assert worst_eps(ChiSquared(64), 10**6, 0.05) > 1
    assert "no guarantee k is too small" in page.text and "predicted limit" not in page.text


@pytest.mark.parametrize(("k", "follows"), [(64, True), (16, False)])
def test_the_curve_lies_on_the_bars_for_the_right_law(data, k, follows):
    page = Page(*data, law=ChiSquared(k))
    bars, curve = (
        np.array([point.split(",") for point in page.styled(name)[0]["points"].split()], dtype=float)
        for name in ("bars", "law")
    )
    gap = np.abs(np.interp(bars[:, 0], *curve.T) - bars[:, 1]).max()
    assert (gap < 0.25 * np.ptp(bars[:, 1])) == follows


def test_a_broken_promise_is_flagged(data):
    assert Page(*data, law=ChiSquared(1000)).styled("warning")
    assert not Page(*data, law=ChiSquared(64)).styled("warning")


def test_one_wild_pair_is_counted_beside_the_histogram(data):
    X, Y = data
    X[1] = X[0] + 1e-6
    assert "beyond the edges of the chart: 1." in Page(X, Y).text


def test_a_method_without_a_law_promises_nothing(data):
    page = Page(*data)
    assert not page.styled("law")
    assert "predicted limit" not in page.text
    assert "no law" in page.text


def test_user_text_stays_text_and_nothing_is_fetched(data):
    text = '</title></td><script>x</script><img src="x"> &amp; é'
    options = {"ids": [text.encode()] * 200, "input_name": text, "output_name": text + "\udcff"}
    page, plain = Page(*data, {text: text}, **options), Page(*data)
    assert page.elements == plain.elements
    assert page.text.count(text) == 25
    assert not re.search(r"<script|<link|src=|href=|url\(|@import|https?:", plain.source)


def test_ties_do_not_count_as_lost_neighbours(rng):
    X = np.repeat(np.eye(30), 3, axis=0)
    page = Page(X, X @ np.linalg.qr(rng.standard_normal((30, 30)))[0], law=RandomSubspace(30, 30))
    assert page.figure("nearest neighbours kept") == 1
    assert not page.styled("warning")
    assert "left out: 90" in page.text


@pytest.mark.parametrize("n", [0, 1, 2, 3, 12])
@pytest.mark.parametrize("scale", [0, 1e-200, 1, 1e200])
@pytest.mark.parametrize(("norm", "law"), [("l2", ChiSquared(1)), ("l1", HalfNormalMean(1))])
def test_degenerate_input_gives_a_clean_page(n, scale, norm, law, rng):
    X = scale * rng.standard_normal((n, 5))
    page = Page(sparse.csr_array(X), X[:, :1], law=law, norm=norm)
    assert not re.search(r"\b(nan|inf)\b", page.source)
    assert ("no two different rows" in page.text) == (n < 2 or scale == 0)


def test_mismatched_arguments(data):
    with pytest.raises(ValueError, match="1 ids for 200 rows"):
        Page(*data, ids=["a"])
    with pytest.raises(ValueError, match="total_rows"):
        Page(*data, total_rows=5)


def test_ticks_are_round():
    assert list(round_ticks(-0.31, 0.5).values()) == ["-0.2", "0.0", "0.2", "0.4"]
    assert list(round_ticks(0, 2900).values()) == ["0", "500", "1,000", "1,500", "2,000", "2,500"]
