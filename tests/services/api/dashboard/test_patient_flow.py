"""Enrolling and undoing it, merged records, held ECGs and erasure."""

import json
import re

from playwright.sync_api import expect

import wire
from accessibility import assert_accessible
from admitting import message, send_hl7
from callers import bearer, issue
from harness import file_ecg
from whosebeat.leads import STANDARD_LEADS
from whosebeat.signal.synthetic import simulate_ecg

from .browsing import HOSTILE, press, sign_in


def test_markup_in_names_stays_text_from_enrollment_to_erasure(page, hospital, write_record):
    hospital.play(HOSTILE, HOSTILE, HOSTILE, 6, 30, leads=STANDARD_LEADS)
    sign_in(page, hospital, "admin", None)
    page.get_by_role("combobox", name="Ward").select_option(HOSTILE)
    expect(page.locator(".tile .name")).to_have_text([f"Bed {HOSTILE} {HOSTILE}"])
    page.locator(".tile").click()
    press(page, "Enroll from this bed…")
    page.get_by_label("I checked the wristband").check()
    press(page, "Enroll")
    expect(page.get_by_role("dialog")).to_contain_text(f"{HOSTILE} is enrolledGood quality")
    press(page, "Done")
    hospital.play(HOSTILE, HOSTILE, HOSTILE, 6, 10, leads=STANDARD_LEADS)
    expect(page.locator(".banner")).to_contain_text(f"The ECG matches {HOSTILE}.")
    expect(page.get_by_role("img", name="loop").locator(".enrolled")).to_have_count(3)
    assert not page.locator("main img").count()

    page.get_by_role("link", name="Patients").click()
    page.get_by_label("Search by patient ID").fill("ONERROR")
    expect(page.locator(".names .nameplate")).to_have_text([HOSTILE])
    page.locator(".names button").click()
    press(page, "Add an enrollment…")
    page.get_by_label("A file").check()
    header = write_record("short", simulate_ecg(6, 10, visit=1))
    page.get_by_label("ECG file").set_input_files([header])
    press(page, "Enroll")
    expect(page.get_by_role("dialog").get_by_role("alert")).to_contain_text("short.dat")
    assert_accessible(page)
    page.get_by_label("ECG file").set_input_files([header, header.with_suffix(".dat")])
    press(page, "Enroll")
    expect(page.get_by_role("dialog")).to_contain_text("It is short.")
    press(page, "Done")
    expect(page.locator("main .enrollment")).to_have_count(2)
    assert_accessible(page)
    press(page, "Erase…")
    page.get_by_label("to confirm").fill(HOSTILE)
    press(page, "Erase for good")
    expect(page.get_by_text("No enrolled patient has this ID.")).to_be_visible()


def test_staff_undo_a_merge_of_two_people_and_a_correction(page, hospital):
    system = hospital.system
    for name, heart in (("m1", 1), ("m2", 5)):
        system.enroll(name, simulate_ecg(heart, 20))
    sent = [message("A01", "m2", "merged^^1"), message("A40", "m1", merge="m2")]
    assert send_hl7(system, sent) == ["AA", "AA"]
    hospital.play("merged", "1", "m2", 5, 10)
    sign_in(page, hospital, "clinician", "merged")
    expect(page.locator("article")).to_contain_text(
        ["merged m2 into m1 (Bed 1), but their ECGs clearly differ"]
    )
    press(page, "Answer…")
    page.get_by_label("Two different people").check()
    assert_accessible(page)
    press(page, "Answer")
    expect(page.get_by_text("may be different people")).to_have_count(0)
    assert system.request("api", "GET", "/v1/patients/m2")[0] == 200

    assert send_hl7(system, [message("A47", "m3", merge="m2")]) == ["AA"]
    assert "m2 was corrected to m3" in system.cli("merges", "list", "m3").stdout
    stranger = bearer(issue(system, "clinician", ["elsewhere"]))
    assert system.request("api", "DELETE", "/v1/patients/m3/merges/m2", headers=stranger)[0] == 404
    page.get_by_role("link", name="Patients").click()
    page.get_by_role("button", name="m3").click()
    press(page, "Undo…")
    press(page, "Undo the merge")
    expect(page.get_by_role("button", name="m2")).to_be_visible()
    assert "not a former id" in system.cli("merges", "undo", "m2").stderr


def test_a_held_ecg_is_reviewed(page, hospital):
    for day, heart in enumerate((1, 5, 2)):
        file_ecg(hospital.system, "filed", heart, day)
    sign_in(page, hospital, "admin", None)
    page.get_by_role("link", name="Held ECGs 1").click()
    expect(page.locator("article")).to_contain_text(["earlier ECGs"] * 2)
    assert_accessible(page)
    for verb in ("Leave it out", "Enroll it"):
        page.get_by_role("button", name=f"{verb}…").first.click()
        press(page, verb)
        expect(page.locator("dialog")).to_have_count(0)
    expect(page.get_by_text("No ECG waits for review")).to_be_visible()
    assert len(hospital.system.request("api", "GET", "/v1/patients/filed")[1]["enrollments"]) == 2
    hospital.system.erase("filed")


def test_the_dashboard_asks_before_it_stores_another_patients_file(page, hospital, tmp_path):
    (file := tmp_path / "ecg.json").write_text(
        json.dumps(wire.observation(simulate_ecg(21, 20), patient=HOSTILE[:10]))
    )
    sign_in(page, hospital, "admin", None)
    page.get_by_role("link", name="Patients").click()
    press(page, "Enroll a patient…")
    if (source := page.get_by_label("A file")).count():
        source.check()
    page.get_by_label("ECG file").set_input_files(file)
    page.get_by_label("Patient ID", exact=True).fill("asked")
    for _ in range(2):
        press(page, "Enroll")
        expect(page.get_by_text(f"the ECG of {HOSTILE[:10]}, not of asked")).to_be_visible()
        expect(page.get_by_role("button", name="Enroll", exact=True)).to_be_enabled()
    assert hospital.system.request("api", "GET", "/v1/patients/asked")[0] == 404
    page.get_by_label("I have checked again").check()
    press(page, "Enroll")
    expect(page.get_by_text("asked is enrolled")).to_be_visible()
    hospital.system.erase("asked")


def test_a_stranger_is_warned_of_before_enrolling_and_can_be_removed(page, hospital):
    hospital.system.enroll("owner", simulate_ecg(31, 30))
    hospital.admit("owner", "Owner^Olga", "8e", "9")
    hospital.play("8e", "1", None, 35, 30)
    sign_in(page, hospital, "clinician", "8e")
    page.locator(".tile").click()
    press(page, "Enroll from this bed…")
    page.get_by_label("I checked the wristband").check()
    page.get_by_label("Patient ID").fill("owner")
    press(page, "Enroll")
    dialog = page.get_by_role("dialog")
    expect(dialog).to_contain_text(re.compile("Nothing is stored yet.*unlike the earlier ones of .*owner"))
    press(page, "Enroll")
    expect(dialog).to_contain_text("Nothing was stored")
    assert_accessible(page)
    (own,) = hospital.enrollments("owner")
    page.get_by_label("I have checked again").check()
    press(page, "Enroll")
    expect(dialog).to_contain_text("is enrolled")
    assert len(hospital.enrollments("owner")) == 2
    press(page, "Undo this enrollment")
    expect(dialog).to_contain_text("The enrollment was removed")
    assert hospital.enrollments("owner") == [own]
    press(page, "Done")

    page.get_by_role("link", name="Patients").click()
    page.get_by_role("button", name="Olga").click()
    press(page, "Remove…")
    expect(dialog).to_contain_text("It is their only enrollment")
    press(page, "Remove it")
    expect(page.get_by_text("has no enrollment")).to_be_visible()
    assert not hospital.enrollments("owner")
