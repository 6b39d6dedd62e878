"""The status page, in headless Chromium against real nodes."""

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.services.harness import LocalPair, gaussian_pair

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    with LocalPair(tmp_path_factory.mktemp("sites")) as pair:
        yield pair.start()


@pytest.fixture(scope="module")
def browser(program):
    chromium = program("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=["--disable-quic", "--no-proxy-server"])


@pytest.fixture
def page(browser, pair):
    """Bob's page. It may raise no error, break no rule of its own policy, and load nothing from elsewhere."""
    faults, urls = [], []
    with browser.new_context(ignore_https_errors=True) as context:
        page = context.new_page()
        page.on("pageerror", faults.append)
        page.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
        page.on("request", lambda request: urls.append(request.url))
        page.goto(pair.bob.url)
        yield page
    assert not faults
    assert all(url.startswith(pair.bob.url) and pair.bob.token not in url for url in urls)


def sign_in(page, token):
    page.get_by_label("Operator token").fill(token)
    page.keyboard.press("Enter")


def test_without_the_token_the_status_is_401(pair):
    for site in pair.sites:
        with site.client(None) as stranger:
            assert stranger.get("/").json()["code"] == "unauthorized"
            assert stranger.get("/status", headers={"Accept": "text/html"}).status_code == 401
        assert site.http.get("/status").raise_for_status().headers["content-type"].startswith("text/html")


def test_only_the_operator_token_signs_in(page, pair):
    sign_in(page, pair.peer_token)
    expect(page.get_by_role("alert")).to_contain_text("not this node's operator token")
    expect(page.locator("#board")).to_be_hidden()
    sign_in(page, f" {pair.bob.token} ")
    expect(page.locator("#peer")).to_have_text("connected")
    page.reload()
    expect(page.get_by_role("heading", level=1)).to_have_text("cvrecon: Bob")
    page.get_by_role("button", name="Sign out").click()
    page.reload()
    expect(page.get_by_label("Operator token")).to_be_visible()


def test_a_warning_shows_as_text_until_its_cause_is_gone(page, pair):
    sign_in(page, pair.bob.token)
    original = (pair.bob.folder / "cert.pem").read_bytes()
    (pair.bob.folder / "cert.pem").write_text("damaged")
    expect(page.locator("#warnings")).to_contain_text("[certificate_not_loaded]")
    (pair.bob.folder / "cert.pem").write_bytes(original)
    expect(page.locator("#warnings")).to_be_empty()


def test_batches_appear_live_with_their_leak(page, pair):
    sign_in(page, pair.bob.token)
    expect(page.locator("#detail")).to_contain_text("No batch")
    reports = [pair.assert_equal_keys(pair.submit(gaussian_pair(snr, snr=snr), f"snr-{snr}")) for snr in (2, 8)]
    pair.ended(pair.submit((gaussian_pair(3)[0], gaussian_pair(4)[0]), "unrelated"))
    pair.bob.put("lonely", gaussian_pair(5)[1])

    expect(page.locator("#waiting")).to_have_text("1")
    expect(page.locator("#batches tr")).to_have_count(4)
    dots = page.get_by_role("img", name="Efficiency").locator("circle")
    expect(dots).to_have_text([f"{report['id']}: {report['efficiency']:.1%}" for report in reports])
    assert float(dots.nth(0).get_attribute("cy")) > float(dots.nth(1).get_attribute("cy"))
    page.get_by_role("button", name="snr-2").click()
    row = page.locator("#detail tr", has_text="LDPC syndromes")
    expect(row).to_contain_text(f"{reports[0]['leak']['syndromes']:,}")
    page.get_by_role("button", name="unrelated").click()
    expect(page.locator("#detail")).to_contain_text(pair.bob.report("unrelated")["error"]["message"])


def test_what_a_user_types_stays_text(page, pair):
    sign_in(page, pair.bob.token)
    for typed, answer in (("<b>run</b>", "<b>run</b> is not a batch id"), ("absent", "holds no batch absent")):
        page.get_by_label("Batch id").fill(typed)
        page.keyboard.press("Enter")
        expect(page.locator("#detail")).to_contain_text(answer)


def test_a_lost_peer_and_a_lost_node_are_shown(page, pair):
    sign_in(page, pair.bob.token)
    expect(page.locator("#peer")).to_have_text("connected")
    pair.alice.stop()
    expect(page.locator("#peer")).to_have_text("not connected")
    pair.bob.stop()
    expect(page.get_by_role("alert")).to_contain_text("does not answer")
    pair.start()
    expect(page.get_by_role("alert")).to_be_hidden()
