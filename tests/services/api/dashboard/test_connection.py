"""Signing in, and what shows when a ward or the server falls silent."""

import signal

from playwright.sync_api import expect

from accessibility import assert_accessible

from .browsing import press, sign_in


def test_a_wrong_token_is_explained_and_a_link_signs_in_once(page, hospital):
    page.goto(hospital.url)
    page.get_by_label("Access token").fill("wrong")
    press(page, "Sign in")
    expect(page.get_by_text("That token is wrong")).to_be_visible()
    assert_accessible(page)
    link = f"{hospital.url}/#code={hospital.system.request('api', 'POST', '/v1/session/codes')[1]['code']}"
    page.goto(link)
    press(page, "Sign out")
    assert "code" not in page.url
    expect(page.get_by_label("Access token")).to_be_visible()
    page.goto(link)
    expect(page.get_by_text("This link was used before")).to_be_visible()


def test_a_stopped_stream_and_a_hung_server_are_not_green(page, hospital):
    sign_in(page, hospital, "viewer", "quiet")
    expect(page.locator(".tile .state")).to_have_text(["No signal"])
    expect(page.locator("#outage")).to_contain_text("Ward quiet is not being checked: no result since")
    expect(page).to_have_title("Not checking · whosebeat")
    hospital.play("quiet", "1", "gone", 9, 10)
    expect(page.locator(".tile .state")).to_have_text(["Confirmed"])
    expect(page.locator("#outage")).to_be_empty()
    hospital.system.process.send_signal(signal.SIGSTOP)
    try:
        expect(page.locator(".tile .state")).to_have_text(["No connection"])
        expect(page.locator("#outage")).to_contain_text("No connection since")
        expect(page.locator(".trace path")).to_have_count(0)
    finally:
        hospital.system.process.send_signal(signal.SIGCONT)
    expect(page.locator(".tile .state")).to_have_text(["Confirmed"])


def test_a_ward_with_no_bed_listed_says_on_every_page_that_nothing_is_checked(page, hospital):
    sign_in(page, hospital, "viewer", "empty")
    expect(page.locator("#outage")).to_contain_text("No bed is being checked. Rely on the wristband")
    page.set_viewport_size({"width": 360, "height": 200})
    page.locator("footer").scroll_into_view_if_needed()
    expect(page.locator("#outage")).to_be_in_viewport(ratio=0.9)
    page.get_by_role("link", name="Patients").click()
    expect(page.get_by_role("heading", name="Patients")).to_be_visible()
    expect(page.locator("#outage")).to_contain_text("No bed is being checked")
