"""A ward in a silent trial, as its staff and an admin see it."""

import re

import pytest
from playwright.sync_api import expect

from accessibility import assert_accessible
from whosebeat.signal.synthetic import simulate_ecg

from .browsing import chimes, listen, press, sign_in


@pytest.fixture(scope="module", autouse=True)
def stranger(hospital):
    hospital.system.enroll("t1", simulate_ecg(71, 30))
    hospital.play("trial", "1", "t1", 71, 10)
    hospital.play("trial", "1", "t1", 74, 60, after_s=30)
    assert hospital.system.status("trial/1")["status"] == "mismatch"


def test_staff_are_told_that_nothing_is_a_finding(page, hospital):
    sign_in(page, hospital, "clinician", "trial")
    expect(page.locator(".tile .state")).to_have_text(["Silent trial"])
    expect(page.locator(".trial")).to_contain_text("nothing shown is a finding")
    page.locator(".tile").click()
    expect(page.locator(".banner")).to_contain_text("Nothing shown here is a finding")
    expect(page.locator("main").get_by_role("button")).to_have_count(0)
    assert_accessible(page)


def test_an_admin_reviews_an_alarm_with_its_beats_and_hears_nothing(page, hospital):
    listen(page)
    sign_in(page, hospital, "admin", None)
    page.get_by_role("combobox", name="Ward").select_option("trial")
    expect(page.locator(".alarm h2")).to_contain_text(["Silent trial · Bed 1 may have the wrong"])
    expect(page).to_have_title("whosebeat")
    page.reload()  # Other wards' alarms have sounded.
    press(page, "Review…")
    expect(page.locator("#sound")).to_have_text("Sound on")
    for beat in ("live", "enrolled"):
        expect(page.locator(f"dialog .plot .{beat}")).to_have_count(2)
    assert_accessible(page)
    assert not chimes(page)
    page.get_by_label("Wrong patient").check()
    expect(page.get_by_role("dialog").get_by_text(re.compile(r"Bed 1, t1: .* to .* so far"))).to_be_visible()
    press(page, "Record the finding")
    expect(page.get_by_role("article")).to_have_count(0)
    page.get_by_role("link", name="Alarms").click()
    expect(page.get_by_role("article")).to_contain_text(["Resolved as “wrong patient”"])
    press(page, "Beats…")
    expect(page.locator("dialog .plot .live")).to_have_count(2)
