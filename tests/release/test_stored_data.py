"""A release's data folder opens whole and its streams go on; its backup restores whole.

`make_fixtures.run_ward` says what they hold. Each test leaves what the others look at as it was.
"""

import shutil

import pytest

from harness import body, eventually, whosebeat
from receiver import SECRET, receiving

from . import surface
from .releases import MLLP, call, enrollments, errors, play, up

GOES_ON_TO_S = 100


@pytest.fixture(scope="module")
def stored(release):
    return release.json("stored.json")


@pytest.fixture(scope="module")
def subscriber(release):
    with receiving() as receiver:
        yield receiver


@pytest.fixture(scope="module")
def reopened(release, subscriber, tmp_path_factory):
    folder = tmp_path_factory.mktemp("reopened") / "data"
    shutil.unpack_archive(release.folder / "data-folder.tar.xz", folder, filter="data")
    with up(folder, *MLLP, WHOSEBEAT_WEBHOOK_URLS=subscriber.url, WHOSEBEAT_WEBHOOK_SECRET=SECRET) as system:
        system.alarms_at_start = alarms(system)
        yield system


@pytest.fixture(scope="module")
def restored(release, tmp_path_factory):
    folder, keys = tmp_path_factory.mktemp("restored") / "data", release.folder / "encryption-keys"
    result = whosebeat("restore", release.folder / "backup", "--key-file", keys, "--data-dir", folder)
    assert result.returncode == 0, result.stderr
    with up(folder, *MLLP) as system:  # Without MLLP, ingest does not ask the census.
        system.alarms_at_start = alarms(system)
        yield system


@pytest.fixture(params=["reopened", "restored"])
def opened(request, release):
    return request.getfixturevalue(request.param)


def alarms(system):
    return call(system, "GET", "/v1/alarms")["alarms"]


def as_released(present, released):
    """`present` without the fields that were added since, and without reasons, whose words may change."""
    if isinstance(present, dict) and isinstance(released, dict):
        kept = {name: as_released(present[name], released[name]) for name in released if name in present}
        return kept | ({"reason": released["reason"]} if kept.get("reason") else {})
    if isinstance(present, list) and isinstance(released, list):
        return [*map(as_released, present, released), *present[len(released) :]]
    return present


def test_templates_are_whole_and_know_their_patients(opened, release, stored):
    listed = call(opened, "GET", "/v1/patients")["patients"]
    assert {one["patient_id"] for one in listed} == set(stored["patients"])
    for patient, expected in stored["patients"].items():
        assert enrollments(opened, patient) == expected
        verdict = call(opened, "POST", "/v1/checks", body(release.ecg(patient, 0, 40), patient_id=patient))
        assert verdict["status"] == "confirmed", patient


def test_tokens_keep_their_rights_and_a_revoked_one_stays_revoked(opened, stored):
    def answer(token, path):
        return opened.request(
            "api", "GET", path, headers={"Authorization": f"Bearer {stored['secrets'][token]}"}
        )[0]

    assert as_released(call(opened, "GET", "/v1/tokens"), stored["tokens"]) == stored["tokens"]
    assert (answer("nurse", "/v1/patients/ann"), answer("nurse", "/v1/tokens")) == (200, 403)
    assert answer("revoked", "/v1/patients/ann") == 401


def test_audit_trail_is_whole(opened, stored):
    trail = call(opened, "GET", "/v1/audit")["entries"]
    positions = {entry["position"] for entry in stored["audit"]}
    kept = [entry for entry in trail if entry["position"] in positions]
    assert as_released(kept, stored["audit"]) == stored["audit"]


def test_open_and_ended_alarms_are_whole(opened, stored):
    assert [alarm["state"] for alarm in stored["alarms"]] == ["open", "ended"]
    assert as_released(opened.alarms_at_start, stored["alarms"]) == stored["alarms"]


def test_merged_id_still_means_the_surviving_one(opened, release):
    signal = body(release.ecg("fay", 0, 20))
    assert opened.request("api", "POST", "/v1/patients/fay-unmerged/enrollments", signal)[0] == 409


def test_folder_keeps_its_admin_token(reopened, stored):
    assert reopened.token == stored["secrets"]["admin"]


def test_streams_go_on_and_the_open_alarm_is_not_raised_again(reopened, release, stored, subscriber):
    from_s, verdicts = stored["stopped_at_s"], {}
    for at_s in range(from_s, GOES_ON_TO_S, 5):  # The beds keep pace with each other, as on a ward.
        for bed, one in stored["beds"].items():
            play(reopened, bed, release.ecg(one["heart"], at_s, at_s + 5), at_s, one["claim"])
    for bed, before in stored["verdicts"].items():
        verdicts[bed] = reopened.verdicts(bed, GOES_ON_TO_S)
        assert as_released(verdicts[bed][: len(before)], before) == before
        assert [one["time_s"] for one in verdicts[bed]] == list(range(10, GOES_ON_TO_S + 1, 10))
        assert len({one["id"] for one in verdicts[bed]}) == len(verdicts[bed])
        last, after = before[-1], verdicts[bed][len(before) :]
        assert after[-1]["status"] == last["status"]
        # A later follower may take a few windows to make up its mind again, but must not change it.
        assert {one["status"] for one in after} <= {last["status"], "pending"}
        if after[0]["status"] == "confirmed":
            assert after[0]["since"] == last["since"]
    gaps = 'whosebeat_stream_irregularities_total{kind="gap"} 0.0'
    assert gaps in call(reopened, "GET", "/metrics"), "half a window was left on each stream"
    assert verdicts["5"][-1]["claimed_patient_id"] == "fay", "the census names her"

    # Events come in order. So once the corrected claims have ended the alarm, no second raising can follow.
    for bed in ("2", "3"):
        heart = stored["beds"][bed]["heart"]
        play(reopened, bed, release.ecg(heart, 0, 20), GOES_ON_TO_S, heart)
    eventually(lambda: any(event["type"] == "whosebeat.alarm.ended.v1" for event in subscriber.taken()))
    assert "whosebeat.alarm.raised.v1" not in {event["type"] for event in subscriber.taken()}
    assert [(one["id"], one["state"]) for one in alarms(reopened)] == [
        (one["id"], "ended") for one in stored["alarms"]
    ]
    assert errors(reopened) == []


def test_restored_census_and_templates_catch_a_swap(restored, release):
    """Bed 5 claims nobody, so only the census says that it is fay's."""
    for at_s in range(0, 60, 10):
        play(restored, "1", release.ecg("fay", at_s, at_s + 10), at_s, "ann")
        play(restored, "5", release.ecg("dan", at_s, at_s + 10), at_s, None)
    last = [restored.verdicts(bed, 60)[-1] for bed in ("1", "5")]
    assert [(one["status"], one["claimed_patient_id"]) for one in last] == [
        ("mismatch", "ann"),
        ("mismatch", "fay"),
    ]
    assert errors(restored) == []


def test_ingest_takes_the_wbz_with_its_claim(reopened, release):
    reopened.send("wbz", [(release.folder / "dan.wbz").read_bytes()])
    verdict = reopened.verdicts("wbz", 30)[-1]
    assert (verdict["status"], verdict["patient_id"], verdict["bed"]) == ("confirmed", "dan", "wbz")


def test_commands_print_the_same_fields(reopened, release):
    present = surface.printed(reopened, release.folder / "dan.wbz")
    assert surface.broken_promises(release.json("surface/printed.json"), present) == []


def test_metrics_keep_their_names_and_labels(reopened, release):
    assert surface.broken_promises(release.json("surface/metrics.json"), surface.metrics(reopened)) == []
