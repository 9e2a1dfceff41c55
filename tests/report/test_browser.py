"""A certified, a refuted and a resumed run, as a reader meets them in a browser."""

import base64
import json
import re
import shutil
import subprocess
from importlib.resources import files
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from mlflow import MlflowClient

import cegis
from cegis.report.browser.assembly import FUNCTIONS, Assembly
from cegis.report.browser.primitives import Untranslatable
from cegis.report.browser.programs import translated
from cegis.report.tracking import one_copier
from cegis.support.environment import pinned
from tests.clusters import free_port
from tests.report.browsers import browser_page, needs_a_browser
from tests.support import COMMAND, DATA, QUICK

pytestmark = needs_a_browser

# From rest, full braking stops the cart within the wall only up to a speed of about 1.38.
CART = {
    "name": "小车 </script>",
    "states": {"位置": [-1.5, 1.5], "__v__": [-2, 2]},
    "inputs": {"a": [-1, 1]},
    "dynamics": {"next": {"位置": "位置 + 0.1 * __v__", "__v__": "__v__ + 0.1 * a"}},
    "safe": "abs(位置) <= 0.2 and abs(__v__) <= 0.2",
    "unsafe": "abs(位置) >= 1",
}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """In a store whose first experiment is somebody else's."""
    home = tmp_path_factory.mktemp("runs")
    uri, cart = f"sqlite:///{home}/mlflow.db", cegis.Problem.from_dict(CART)
    MlflowClient(uri).create_experiment("theirs", (home / "theirs").as_uri())
    (home / "push.json").write_text('{"a": "0.5"}')
    options = {"tracking": uri, "quiet": True, "workers": 1}
    with one_copier():
        cegis.run(cart, out=home / "good", **options)
        cegis.run(cart, out=home / "bad", controller=home / "push.json", **options)
        brief = {"method": "adaptive", "max_cells": 1, "out": home / "again"}
        cegis.certify("vanderpol", DATA / "vanderpol.json", **brief, **options)
        shutil.copy(home / "again/report.html", home / "stuck.html")
        cegis.resume(home / "again", max_cells=10**6, **options)
    return home


@pytest.fixture(scope="module")
def page():
    with browser_page() as page:
        yield page


def opened(page, report, width=1280):
    errors = []
    page.on("pageerror", errors.append)
    page.set_viewport_size({"width": width, "height": 800})
    page.goto(Path(report).absolute().as_uri())
    for busy in page.locator("#plane, #flight-story").all():
        busy.and_(page.locator("[aria-busy=false]")).wait_for()
    assert not errors and page.evaluate("document.documentElement.scrollWidth") <= width
    return page.locator("body").inner_text()


def on_the_first_screen(page, text):
    (found := page.get_by_text(text).first).wait_for()
    box = found.bounding_box()
    return box["y"] >= 0 and box["y"] + box["height"] <= 800 and box["x"] < 1280


def drawn_text(page):
    sources = page.locator("img").evaluate_all("images => images.map(image => image.src)")
    return b"".join(base64.b64decode(source.partition(",")[2]) for source in sources).decode()


def test_a_copied_report_gives_the_answer_and_the_certificate(runs, page):
    text = opened(page, shutil.copy(runs / "good/report.html", "alone.html"))
    words = ["It is proven", "of the allowed states", "__v__", "linear feedback", "What is assumed"]
    assert CART["name"] in text and all(on_the_first_screen(page, word) for word in words)
    reach, limits = re.search(r"__v__\s+−\S+ to (\S+)\s+(−.*?)\s*\n", text).groups()
    assert 1 < float(reach) < 1.38 and limits == "−2 to 2"
    assert ">位置<" in drawn_text(page) and ">__v__<" in drawn_text(page)
    with page.expect_download() as saved:
        page.get_by_text("Save the certificate").click()
    assert Path(saved.value.path()).read_bytes() == (runs / "good/certificate.json").read_bytes()


def test_the_explorer_and_the_flight_work_on_a_phone(runs, page):
    text = opened(page, runs / "good/report.html", 390)
    assert re.search(r"Without the filter, the system is unsafe at step 1[45]\.", text)
    assert "With the filter, it stays within its limits" in text and "OUTSIDE" not in text
    where, sliders = page.locator("#where"), page.locator("#sliders input")
    assert where.inner_text() == "in the set, at home"
    sliders.nth(1).fill("190")
    assert where.inner_text() == "outside the set"
    page.locator("#fly").click()
    page.get_by_text("it reports OUTSIDE").wait_for()
    sliders.nth(0).fill("190")
    assert where.inner_text() == "unsafe"
    before = page.locator("#plane").screenshot()
    page.select_option("#across", label="__v__")
    page.locator("#plane[aria-busy=false]").wait_for()
    assert (
        page.locator("#up").input_value() == "0" and page.locator("#plane").screenshot() != before
    )


def test_the_page_holds_the_certificates_own_set_and_filter(runs, page):
    opened(page, runs / "good/report.html")
    certificate, rng = cegis.Certificate.load(runs / "good"), np.random.default_rng(0)
    x, wanted = certificate.problem.model.states.sample(rng, 64), rng.choice([-1.0, 1.0], (64, 1))
    script = """async ([states, wanted]) => {
        const data = JSON.parse(byId("data").textContent);
        const run = await loadPrograms(data.assembly, data.programs);
        const blank = data.programs.guard.arguments[2].map(() => 0);
        const both = (x, k) => [run.contains(x, []), run.guard(x, wanted[k], blank, [])];
        return states.map((x, k) => both(x, k).flat(2));
    }"""
    inside, u, status, *_ = np.array(page.evaluate(script, [x.tolist(), wanted.tolist()])).T
    expected, statuses = certificate.filter_with_status(x, wanted)
    assert set(statuses) >= {0, 1, 3} and (status == statuses).all()
    assert u == pytest.approx(expected[:, 0], abs=1e-9)
    assert (inside == certificate.contains(x)).all()


def test_a_room_is_a_map_that_follows_its_live_values(page):
    room = {
        "states": {"x": [0, 10], "y": [0, 10], "vx": [-1, 1], "vy": [-1, 1]},
        "inputs": {"ax": [-2, 2], "ay": [-2, 2]},
        "live": {"wall": [7, 10]},
        "obstacles": {"position": ["x", "y"], "radius": 0.2, "most": 4},
        "dynamics": {
            "next": {"x": "x + vx/5", "y": "y + vy/5", "vx": "vx + ax/5", "vy": "vy + ay/5"}
        },
        "unsafe": "x >= wall",
    }
    result = cegis.run(cegis.Problem.from_dict(room), workers=1, **QUICK | {"report": True})
    text = opened(page, Path(result.folder, "report.html"))
    assert "wall = 8.5" in text and "With the filter, it stays within its limits" in text
    assert [page.locator(axis).input_value() for axis in ("#across", "#up")] == ["0", "1"]
    for slider, value in zip(page.locator("#sliders input").all(), ("160", "6"), strict=False):
        slider.fill(value)
    assert page.locator("#where").inner_text().startswith("in the set")
    page.locator("#live input").fill("0")
    assert page.locator("#where").inner_text() == "unsafe"


def test_a_refutation_marks_the_state_and_its_limit(runs, page):
    text = opened(page, runs / "bad/report.html")
    value = json.loads((runs / "bad/result.json").read_text())["counterexamples"][0]["trajectory"]
    assert on_the_first_screen(page, f"位置 = {value[-1][0]:.4g} is above 1, where the unsafe set")
    assert "push.json" in text and "limit: 1<" in drawn_text(page)


def test_a_resumed_run_shows_what_is_true_now(runs, page):
    stuck = opened(page, runs / "stuck.html")
    assert re.search(r"Where the proof is stuck\s+Near x1 = ", stuck)
    assert re.search(r"cegis resume \S*again --set max_cells=1e\+08", stuck)
    assert (
        "It is proven" in (text := opened(page, runs / "again/report.html")) and "stuck" not in text
    )


def test_mlflow_shows_each_verdict_and_leads_to_the_report(runs, page):
    page.set_viewport_size({"width": 1280, "height": 800})
    command = [*COMMAND, "ui", runs / "good", "--no-browser", "--port", str(free_port())]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as ui:
        try:
            page.goto(link := ui.stdout.readline().strip())
            words = ["Certified.", "of the allowed states", "iterations in", "Open the report"]
            assert all(on_the_first_screen(page, word) for word in words)
            with page.context.expect_page() as tab:
                page.get_by_text("Open the report").click()
            tab.value.frame_locator("iframe").get_by_text("With the filter, it stays").wait_for()
            tab.value.close()
            page.goto(re.sub(r"/runs/.*\?", "/runs?", link))
            for name in (r"certified \S+%: good", "refuted: bad", r"certified \S+%: again"):
                assert on_the_first_screen(page, re.compile(name))
            page.get_by_text("refuted: bad").click()
            page.get_by_text(re.compile("位置 = .* is above 1, where.*")).first.wait_for()
            assert "__v__ = " in page.locator("body").inner_text()
            picture = page.locator("img[src*='sets/final']").element_handle()
            page.wait_for_function("image => image.naturalWidth > 0", arg=picture)
        finally:
            ui.terminate()


def every_operation(x):
    table, index = x.reshape(3, 4), jnp.argmax(x) % 3
    total, rows = jax.lax.scan(
        lambda a, row: ((a[1], a[0] + row[0]), a[0] * row), (x[0], x[1]), table
    )
    count = jax.lax.while_loop(lambda n: n * n < abs(x[2]) * 50, lambda n: n + 1, 0)
    known = [name for name in FUNCTIONS if name not in ("fround", "trunc")]
    return [
        *(getattr(jax.lax, name)(x) for name in known),
        *(f(x, x[::-1]) for f in (jnp.maximum, jnp.minimum, jnp.power, jnp.arctan2, jnp.fmod)),
        *(f(table, axis=1) for f in (jnp.sum, jnp.max, jnp.min, jnp.argmax, jnp.argmin)),
        *(f(x, x[3]) for f in (jnp.less, jnp.less_equal, jnp.greater, jnp.equal, jnp.not_equal)),
        *((table > 0).any(0), (table > -1).all(1), ~(x > 0) | (x > 1) & jnp.isfinite(1 / x)),
        *(x**2, x**-1, x**3, x.astype(jnp.float32), jnp.argmin(x) // 2, jnp.clip(x, -0.5, 0.5)),
        *(jnp.einsum("ij,ik->ikj", table, table[:, 1:]), table @ table.T, jnp.pad(table, 1)),
        *(jnp.argsort(table, axis=0), jnp.take_along_axis(table, jnp.argsort(table, axis=1), 1)),
        *(table[index], jax.lax.dynamic_update_slice(x, x[:2], [index * 9]), *jnp.split(x, [5])),
        *(*total, rows, count, jax.lax.switch(index, [jnp.sin, jnp.cos, jnp.negative], x)),
    ]


def test_the_browsers_machine_computes_what_jax_does(page):
    program = translated(code := Assembly(), every_operation, 12)
    page.goto("about:blank")
    page.add_script_tag(content=files("cegis.report.browser").joinpath("machine.js").read_text())
    script = "async ([code, f, x]) => (await loadPrograms(code, {f})).f(x)"
    points = np.random.default_rng(0).normal(size=(6, 12))
    points[4, 5:8], points[5, 6] = points[4, 3], np.nan
    with pinned():
        compiled = jax.jit(every_operation)
        for x in points:
            found = page.evaluate(script, [code.to_document(), program, x.tolist()])
            for got, expected in zip(found, compiled(x), strict=True):
                np.testing.assert_allclose(got, np.ravel(expected).astype(float), 1e-12, 1e-15)
    with pytest.raises(Untranslatable, match="erf"):
        translated(code, lambda x: [jax.lax.erf(x)], 1)
