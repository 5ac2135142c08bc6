"""The manual's site: built from a copy of the checkout, and read in Chromium."""

import re
import runpy
import shutil
import subprocess
import sys
import time
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import pytest
from helpers import ROOT

from blipflow.schemas import load_plan
from blipflow.tasks.commands.check import check_plan

LINKED = "docs", "examples", "deployments", "cli/demos"
# One page of faults rides along with the real ones, so that a single build serves every test.
BROKEN = (
    "# Broken\n\n[a page](absent.md), [an anchor](report.md#absent), [our own](#nowhere), [a file](../absent.yaml)\n"
)


@pytest.fixture(scope="module")
def gallery():
    return runpy.run_path(str(ROOT / "docs" / "write_gallery.py"))


def test_the_gallerys_page_and_its_command_have_the_same_studies(gallery):
    on_the_page = re.findall(r"<!-- report: (\S+) -->", (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8"))
    assert on_the_page == [*gallery["FROM_R"], *gallery["DEMOS"], *gallery["OPTIONAL"]]


@pytest.mark.system
@pytest.mark.parametrize(("name", "rows"), [("indomethacin", 602), ("colon", 929), ("epilepsy", 236)])
def test_a_plan_of_the_gallery_fits_its_data(name, rows, gallery, tmp_path):
    study = gallery["find_study"](name, tmp_path)
    assert len(check_plan(load_plan(study.plan, study.data))[0].frame) == rows


@pytest.fixture(scope="module")
def built(gallery, server, tmp_path_factory):
    """The site's folder and Sphinx's process, with one study in the gallery, and one whose data are absent."""
    root = tmp_path_factory.mktemp("checkout")
    for folder in LINKED:
        shutil.copytree(ROOT / folder, root / folder)
    for file in filter(lambda path: path.is_file(), ROOT.iterdir()):
        shutil.copy(file, root)
    (root / "docs" / "broken.md").write_text(BROKEN)
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("BLIPFLOW_PUBLIC_DATA", raising=False)
        gallery["write_gallery"](["rotterdam", "gusto"], root / "build" / "gallery")
    (arguments,) = re.findall(r"sphinx-build (.*)", (ROOT / "Makefile").read_text())
    line = [sys.executable, "-m", "sphinx", "--no-color", *arguments.split()]
    return root / "build" / "site", subprocess.run(line, cwd=root, capture_output=True, text=True)


@pytest.mark.system
def test_broken_links_and_a_page_outside_the_navigation_fail_the_build_and_nothing_else_does(built):
    _, sphinx = built
    faults = sphinx.stderr.splitlines()
    assert sphinx.returncode == 1
    assert [fault for fault in faults if "broken.md" not in fault] == []
    for cause in ("'absent'", "'nowhere'", "absent.yaml", "absent.md", "isn't included in any toctree"):
        assert any(cause in fault for fault in faults), faults


@pytest.mark.system
def test_the_gallery_holds_pages_and_no_data(built):
    folder = built[0] / "gallery"
    files = {path.relative_to(folder).as_posix() for path in folder.rglob("*.*")}
    assert files == {"findings.json", "rotterdam/report.html", "rotterdam/calculator.html"}


class SlowPages(SimpleHTTPRequestHandler):
    """Sends a page in pieces, so that a test which reads it too early fails on a quick machine too."""

    def copyfile(self, source, outputfile):
        if not self.path.endswith(".html"):
            return super().copyfile(source, outputfile)
        while piece := source.read(4096):
            outputfile.write(piece)
            time.sleep(0.02)


@pytest.fixture
def page(built, browser):
    """The site's first page, served on loopback. Asking any other host, or for a missing file, fails the test."""
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SlowPages, directory=built[0])) as served:
        Thread(target=served.serve_forever, daemon=True).start()
        address = f"http://127.0.0.1:{served.server_port}/"
        page = browser.new_page(viewport={"width": 1400, "height": 900})
        faults = []
        page.route(lambda url: not url.startswith(address), lambda route: (faults.append(route.request), route.abort()))
        page.on("response", lambda response: response.status < 400 or faults.append(response.url))
        page.on("pageerror", lambda error: faults.append(error))
        page.goto(address)
        yield page
        page.close()
        served.shutdown()
    assert faults == []


def follow(link):
    """Click a link, and wait for the whole of its page. A click alone returns as soon as that page begins."""
    with link.page.expect_event("load"):
        link.click()


@pytest.mark.parametrize(
    ("words", "title"), [("RMST", "Glossary"), ("competing risks", "Survival"), ("fit_stages", "API: estimators")]
)
def test_the_first_result_of_a_search_is_the_right_page(page, words, title):
    page.get_by_placeholder("Search").fill(words)
    with page.expect_event("load"):
        page.keyboard.press("Enter")
    page.get_by_text("Search finished").wait_for()
    follow(page.locator("ul.search > li > a").first)
    assert page.locator("h1").inner_text().startswith(title)


def test_the_gallery_leads_to_a_report(page):
    follow(page.locator(".sidebar-tree").get_by_text("Gallery of reports"))
    assert "No evidence that tailoring helps" in page.locator("#rotterdam-a-registry-with-poor-overlap").inner_text()
    assert "does not have this report" in page.locator("#gusto-i-one-odds-ratio-and-unequal-benefits").inner_text()
    follow(page.get_by_text("Open the report"))
    assert page.locator("h1").inner_text() == "Rotterdam tumour bank"


def test_the_api_reference_has_an_estimators_options_and_its_example(page):
    follow(page.locator(".sidebar-tree").get_by_text("API: estimators"))
    entry = page.locator("dl.class", has=page.locator("[id='blipflow.estimators.PolicyTree']")).inner_text()
    assert "least_leaf" in entry
    assert "x1 is at most 65" in entry
    follow(page.locator(".sidebar-tree").get_by_text("API: fits and rules"))
    assert "Table 1: each column" in page.locator("article").inner_text()
