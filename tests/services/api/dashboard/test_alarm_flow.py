"""Alarms and checks, from the card to the finding."""

import re
from datetime import timedelta

from playwright.sync_api import expect

from accessibility import assert_accessible
from harness import START
from logged_verdicts import DOUBT, RHYTHM, STEADY, ScriptedBed
from whosebeat.signal.synthetic import simulate_ecg

from .browsing import HOSTILE, press, sign_in, tab_to


def test_a_swap_is_one_alarm_that_is_worked_by_keyboard_and_outlives_a_restart(page, hospital):
    for number in (1, 2, 3):
        hospital.system.enroll(f"p{number}", simulate_ecg(number, 30))
        hospital.play("4b", str(4 - number), f"p{number}", number, 20)
    sign_in(page, hospital, "clinician", "4b")
    states, tiles = page.locator(".tile .state"), page.locator(".tile")
    expect(states).to_have_text(["Confirmed"] * 3)
    expect(page.locator(".trace path")).to_have_count(3)

    for _ in range(4):  # In step, as on a ward: each bed is evidence for the other.
        hospital.play("4b", "3", "p1", 2, 10)
        hospital.play("4b", "2", "p2", 1, 10)
    expect(page.locator(".alarm h2")).to_have_text(["Bed 2 and Bed 3 may be swapped"])
    expect(states).to_have_text(["Mismatch", "Mismatch", "Confirmed"])
    assert_accessible(page)
    tab_to(page, "Mismatch")
    page.keyboard.press("ArrowRight")
    page.keyboard.press("Enter")
    expect(page.get_by_role("heading", name="Compared with p2, the likelier patient")).to_be_visible()
    expect(page.locator(".plot .live")).to_have_count(4)
    expect(page.get_by_role("img", name="2 spoke for this patient and 4 against")).to_be_visible()
    assert_accessible(page)
    tab_to(page, "Acknowledge")
    page.keyboard.press("Enter")
    expect(page.get_by_role("button", name="Resolve…")).to_be_focused()

    page.get_by_role("link", name="← Ward").click()
    expect(tiles).to_have_count(3)
    hospital.stop()
    expect(states).to_have_text(["Mismatch", "Mismatch", "No connection"])
    expect(page.locator("#outage")).to_contain_text("No connection since")
    hospital.start()
    expect(page.locator("#outage")).to_be_empty()
    expect(page.get_by_role("article")).to_contain_text(["Acknowledged by Night nurse"])

    tab_to(page, "Resolve…")
    page.keyboard.press("Enter")
    assert_accessible(page)
    page.keyboard.press("Space")
    tab_to(page, "Resolve")
    page.keyboard.press("Enter")
    expect(page.get_by_role("article")).to_have_count(0)
    for number in (3, 2, 1):
        hospital.play("4b", str(4 - number), f"p{number}", number, 30)
    expect(states).to_have_text(["Confirmed"] * 3)
    page.get_by_role("link", name="Alarms").click()
    expect(page.get_by_role("article")).to_contain_text(["Resolved as “wrong patient” by Night nurse"])
    assert_accessible(page)


def test_a_bedside_check_is_not_green_until_the_signal_is_enrolled(page, hospital):
    for bed in (4, 5):
        hospital.system.enroll(f"p{bed}", simulate_ecg(bed, 30))
        hospital.play("5a", str(bed), f"p{bed}", bed, 10)
        hospital.play("5a", str(bed), f"p{bed}", bed + 12, 60, after_s=30)
    sign_in(page, hospital, "clinician", "5a")
    for bed in (4, 5):
        alarm = page.get_by_role("article").filter(has_text=f"Bed {bed}")
        alarm.get_by_role("button", name="Acknowledge").click()
        alarm.get_by_role("button", name="Resolve…").click()
        page.get_by_role("radio", name="Right patient").check()
        page.get_by_label("present ECG").set_checked(bed == 5)
        if bed == 5:
            press(page, "Resolve")
            expect(page.get_by_role("dialog")).to_contain_text("ECG is unlike that of p5")
            assert len(hospital.enrollments("p5")) == 1
            page.get_by_label("I have checked again").check()
        press(page, "Resolve")
        expect(page.get_by_role("dialog")).to_have_count(0)
        hospital.play("5a", str(bed), f"p{bed}", bed + 12, 20)
    expect(page.locator(".tile .state")).to_have_text(["Checked by staff", "Confirmed"])
    expect(page.get_by_role("article")).to_have_count(0)


def test_a_check_is_amber_below_alarms_and_takes_both_answers(page, hospital):
    steady, emergency, doubted, twice = (
        ScriptedBed(hospital.system, "6c", str(bed), f"q{bed}", 40 + bed) for bed in (1, 2, 3, 4)
    )
    sign_in(page, hospital, "clinician", "6c")
    steady.say(**STEADY)
    emergency.say(**RHYTHM)
    doubted.say(**DOUBT)
    twice.say(status="mismatch", patient_id="q1", doubt_s=30, reason="It is more like q1's.")
    tiles, states = page.locator(".tile"), page.locator(".tile .state")
    calm = re.compile(r"^Same heart since .*\d\d:\d\d")
    expect(states).to_have_text(["Mismatch", "Needs a check", calm, "Rhythm cannot be compared"])
    expect(tiles.nth(1)).to_have_attribute("data-tone", "check")
    expect(page.locator(".alarm h2")).to_contain_text(["Bed 4 may have the wrong", "Bed 3 needs a check"])
    expect(page.locator("main")).not_to_contain_text(re.compile("enroll|poor|noise|electrode", re.IGNORECASE))
    assert_accessible(page)

    tab_to(page, "Answer…")
    page.keyboard.press("Enter")
    page.get_by_label("The wristband says q3").check()
    press(page, "Confirm both")
    expect(page.get_by_role("dialog").get_by_role("alert")).to_contain_text("Both must be right")
    assert_accessible(page)
    page.get_by_label("device feeds this tile").check()
    press(page, "Confirm both")
    for bed, fields in ((steady, STEADY), (emergency, RHYTHM), (doubted, DOUBT)):
        bed.say(**fields)
    expect(states.last).to_have_text("Checked by staff")
    expect(page.get_by_role("article")).to_have_count(1)

    tiles.first.click()
    expect(page.locator(".banner")).to_contain_text("q4 is not enrolled. The ECG was compared with")
    expect(page.locator(".banner").get_by_role("link")).to_have_text("Bed 1")
    assert_accessible(page)
    twice.say(**RHYTHM)
    expect(page.locator(".banner")).to_contain_text("now: rhythm cannot be compared")
    page.get_by_role("link", name="Alarms").click()
    expect(page.get_by_role("article").last).to_contain_text("Wristband and device confirmed by Night nurse")
    steady.say(**STEADY, doubt_s=10)
    page.get_by_role("link", name="Ward", exact=True).click()
    expect(states.nth(1)).to_have_text("Checking")


def test_the_card_and_the_beds_page_agree_until_staff_could_not_tell(page, hospital):
    other, bed = (ScriptedBed(hospital.system, "7d", str(bed), f"r{bed}", 50 + bed) for bed in (1, 2))
    other.say(**STEADY)
    doubt = {"doubt_since": START + timedelta(seconds=60)}
    sign_in(page, hospital, "clinician", "7d")
    for _ in range(12):
        bed.say(status="pending", doubt_s=10, **doubt)
    tile, card = page.locator(".tile").filter(has_text="Bed 2"), page.get_by_role("article")
    for fields in (DOUBT, {"status": "poor_signal"}, {"status": "mismatch", "patient_id": "r1"}):
        bed.say(**fields, **doubt, since=START + timedelta(seconds=bed.time_s + 10))
    expect(tile).to_contain_text("Like r1 · for 2 min")
    expect(card).to_contain_text(re.compile(r"May be misfiled: .*\d\d:00.* to .*\d\d:30.* so far"))
    press(page, "Acknowledge")
    expect(card).to_contain_text(re.compile("Being checked.*Check the wristband"))

    tile.click()
    bed.say(status="mismatch", reason="No other patient clearly fits.", **doubt)
    expect(card).to_contain_text(re.compile(r"more like that of r1.* to .*\d\d:40"))
    expect(page.locator(".reason")).to_contain_text("It is more like that of r1.")
    press(page, "Resolve…")
    page.get_by_label("Could not tell").check()
    page.get_by_label("Leave names out").fill(HOSTILE)
    press(page, "Resolve")
    expect(page.locator(".banner")).to_contain_text(re.compile("Still in doubt.*after 15 minutes"))
    expect(card).to_contain_text(f"Resolved as “could not tell” by Night nurse: {HOSTILE}")
    press(page, "Hide names")
    expect(card).to_contain_text("by Night nurse (note hidden")
