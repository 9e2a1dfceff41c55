from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

import cegis
from cegis.prover import cells as geometry
from cegis.prover.replay import cells_on_plane, stored_test
from cegis.report.figures import certificate_figure
from tests.support import DATA, diamond, shrinking

NAME = r"<script>alert(1)</script> $\bad{$ 摆 */"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(Path(path).read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize("radius", [1.0, 0.3])
def test_the_report_stands_alone_and_keeps_text_as_text(radius):
    result = cegis.certify(shrinking(name=NAME), diamond(radius), method="adaptive", quiet=True)
    page = Page(Path(result.folder) / "report.html")
    assert NAME in page.text and result.reason.replace("`", "") in page.text
    assert [tag for tag, _ in page.tags].count("script") == 2 * result.accepted
    sources = [given[key] for _, given in page.tags for key in ("src", "href") if key in given]
    assert sources and all(source.startswith("data:") for source in sources)


def test_the_cells_in_the_picture_are_the_proofs():
    result = cegis.certify(
        "vanderpol", DATA / "vanderpol.json", method="adaptive", quiet=True, report=False
    )
    certificate = cegis.Certificate.load(result.certificate)
    test, _ = stored_test(
        certificate.problem.model, certificate.candidate, certificate.claim, certificate.proof
    )
    cells = cells_on_plane(test, (0, 1), np.zeros(2), 0.0, 10**6)
    assert 2 * cells.shape[2] - 1 == result.samples
    assert geometry.shares(cells, test.box).prod(0).sum() == 1


def test_slices_say_where_the_other_states_are():
    figure = certificate_figure(cegis.Certificate.load(DATA / "certificates/steering.json"))
    panels = [(axes.get_xlabel(), axes.get_ylabel(), axes.get_title()) for axes in figure.axes]
    assert ("y", "heading", "at rate = 0") in panels


def test_a_picture_needs_a_known_format():
    with pytest.raises(cegis.InputError, match=r"\.png"):
        cegis.plot(DATA / "certificates/pendulum.json", "picture.json")
