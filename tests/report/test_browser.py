"""The page in headless Chromium, with the network off."""

import shutil

import pytest
from report.made import HOSTILE, diverged, grid, hostile

from rlslab.report import build_report
from rlslab.tracking.record import Sweep

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
ALL_DRAWN = """() => [...document.querySelectorAll('.plot')].every(
    plot => plot.dataset.state === 'drawn' || plot.closest('details:not([open])'))"""


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("there is no chromium on PATH")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=program, args=FLAGS)
        yield browser
        browser.close()


@pytest.fixture
def show(browser, tmp_path):
    """Opens a sweep's page, and afterwards checks that it stayed quiet and fetched nothing."""
    context = browser.new_context(offline=True)
    page, trouble = context.new_page(), []
    page.set_default_timeout(120_000)
    page.on("console", lambda message: trouble.append(message.text))
    page.on("pageerror", trouble.append)
    page.on("request", lambda sent: sent.is_navigation_request() or trouble.append(sent.url))

    def show(sweep, width=1280):
        page.set_viewport_size({"width": width, "height": 720})
        page.goto((build_report(sweep, tmp_path) / "index.html").as_uri())
        page.wait_for_function(ALL_DRAWN)
        return page

    yield show
    context.close()
    assert trouble == []


def test_every_plot_is_drawn_and_tables_sort_and_legends_hide(show):
    records = grid([0.5, 0.9, 0.99, 0.999, 1], [0.01, 1e4])
    diverged(records[0]).result.metrics["param_error"] = None
    page = show(Sweep(records))
    plots = page.locator(".plot")
    assert plots.count() > 20
    marks = ".js-line[d], .point[d], .hm image"
    assert plots.filter(has=page.locator(marks)).count() == plots.count()

    def column_after_click(title):
        header = page.locator("#results th").filter(has_text=title).first
        header.click()
        place = header.evaluate("cell => cell.cellIndex") + 1
        return page.locator(f"#results td:nth-child({place})").all_inner_texts()

    *errors, missing = column_after_click("parameter error")
    assert (errors, missing) == (sorted(errors, key=float), "–")
    assert column_after_click("parameter error") == [*errors[::-1], "–"]
    assert column_after_click("run") == [str(number) for number in range(1, 11)]

    figure = page.locator("#answer figure").first
    assert figure.locator(".js-line").count() == 2
    figure.locator(".legend button").first.click()
    assert figure.locator(".js-line").count() == 1


def test_a_closed_scenario_is_drawn_when_it_opens(show):
    page = show(Sweep(grid([0.99], [1e4], noises=[1, 2, 3, 4])))
    assert page.locator("#scenario-4 .js-line").count() == 0
    page.locator("#scenario-4 summary").click()
    page.locator("#scenario-4 .js-line").first.wait_for(state="attached")
    page.wait_for_function(ALL_DRAWN)


def test_hostile_names_stay_text(show):
    page = show(Sweep(hostile(), command=HOSTILE[0], title=HOSTILE[5], question=HOSTILE[1]))
    assert page.evaluate("window.ran") is None
    assert page.locator("h1").inner_text() == HOSTILE[5]
    assert set(HOSTILE) <= set(page.locator("#results td").all_inner_texts())
    # A long name is folded at its spaces.
    ticks = {text.replace(" ", "") for text in page.locator(".ytick text").all_text_contents()}
    assert {name.replace(" ", "") for name in HOSTILE} <= ticks
    titles = {text.replace(" ", "") for text in page.locator(".xtitle").all_text_contents()}
    assert HOSTILE[1].replace(" ", "") in titles
    assert page.locator("main img, main b, .main-svg a").count() == 0


BROKEN_WORDS = """() => {
    const broken = [], nodes = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
    while (nodes.nextNode()) {
        for (const word of nodes.currentNode.data.matchAll(/[A-Za-z\\u00ad]{2,}/g)) {
            if (nodes.currentNode.parentElement.closest('script, svg')) break;
            const range = document.createRange();
            range.setStart(nodes.currentNode, word.index);
            range.setEnd(nodes.currentNode, word.index + word[0].length);
            const tops = new Set([...range.getClientRects()].map(box => Math.round(box.top)));
            if (tops.size > 1) broken.push(word[0]);
        }
    }
    return broken;
}"""


def test_no_word_breaks_on_a_phone_and_the_page_does_not_scroll_sideways(show):
    records = grid([0.9, 0.99], [1e4], noises=[1, 2, 3])
    for record in records:
        record.scenario = (
            f"Uncorrelated disturbances of {record.result.spec.value_of('data.noise')}"
        )
    page = show(Sweep(records), width=360)
    assert page.evaluate(BROKEN_WORDS) == []
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_a_wide_table_fits_at_1300_pixels_and_no_toolbar_covers_data(show):
    records = grid([0.9, 0.99], [1e4], noises=[1, 2])
    scores = [
        f"holdout_{kind}_{score}"
        for kind in ("prediction", "simulation")
        for score in ("error", "fit")
    ]
    for record in records:
        record.label = r"Least squares with $\lambda_1$, and a name that takes much room"
        record.result.metrics |= dict.fromkeys(
            [*scores, "interval_width", "innovation_var"], 1.2e-3
        )
    page = show(Sweep([*records[1:], diverged(records[0])]), width=1300)
    hidden = "boxes => boxes.map(box => box.scrollWidth - box.clientWidth)"
    assert set(page.locator(".scroll").evaluate_all(hidden)) == {0}
    gaps = page.locator(".plot").evaluate_all(
        """plots => plots.map(plot => plot.querySelector('.nsewdrag').getBoundingClientRect().top
            - plot.querySelector('.modebar').getBoundingClientRect().bottom)"""
    )
    assert min(gaps) >= 0
    ticks = "".join(page.locator(".ytick text").all_text_contents())
    assert "λ" in ticks and "$" not in ticks and "sub" not in ticks
