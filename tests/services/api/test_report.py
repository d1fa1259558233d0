"""The safety report: what counts and how often, who sees it, and its three forms."""

import csv
import io
import json
import re
from datetime import UTC, datetime, timedelta

import msgspec
import pytest
from playwright.sync_api import expect, sync_playwright

from accessibility import assert_accessible
from callers import bearer, issue, redis_of, stored_values
from harness import START, bodies, eventually
from logged_verdicts import DOUBT, STEADY, verdict
from whosebeat.signal.synthetic import simulate_ecg
from whosebeat_services.api.report.counting import make_report
from whosebeat_services.api.report.sums import poisson_interval
from whosebeat_services.base.clock import to_us
from whosebeat_services.contracts.access import ADMIN, Principal, Role
from whosebeat_services.contracts.alarms import Action
from whosebeat_services.matcher.alarms import AlarmKeeper, AlarmTracker
from whosebeat_services.operations.backups import restore
from whosebeat_services.operations.backups.backup import back_up
from whosebeat_services.stores import encryption_keys
from whosebeat_services.stores.histories import ALARMS
from whosebeat_services.stores.open_alarms import OpenAlarms
from whosebeat_services.stores.redis_client import write_if_unchanged
from whosebeat_services.stores.report_tallies import tally_signal
from whosebeat_services.stores.verdict_log import record_verdict

DAY_S = 86400
_TODAY = datetime.now(UTC).replace(hour=0, minute=0, second=0, microsecond=0)
MONDAY = _TODAY - timedelta(days=_TODAY.weekday() + 21)
MISMATCH = {"status": "mismatch", "doubt_s": 60}
HOSTILE = "=1+1;@<img src=x onerror=alert(1)>"


def at(after_s):
    return MONDAY + timedelta(seconds=after_s)


def said(after_s, bed="1", **fields):
    """The device's clock is months behind the server's."""
    names = {"stream_id": bed, "claimed_patient_id": f"patient-{bed}", "decided_at": at(after_s)}
    return verdict(after_s, **names | {"time": START - timedelta(days=900, seconds=-after_s)} | fields)


async def judge(redis, *verdicts, length_s=0):
    logged = [command for one in verdicts for command in record_verdict(one)]
    await write_if_unchanged(redis, {}, logged + tally_signal((length_s, one) for one in verdicts))
    keeper = AlarmKeeper(redis)
    keeper._swept_at = float("inf")  # Or these beds, silent for weeks, would lose their alarms.
    await keeper.catch_up()


async def act(redis, bed, after_s, kind):
    async def edit(alarms):
        alarm = alarms.by_id[alarms.by_stream[bed]]
        stream = next(one for one in alarm.streams if one.stream_id == bed)
        stream.actions.append(Action(kind=kind, at=at(after_s), by="Nurse Joy", note="patient-1 moved"))
        return alarms.announce(alarm, at(after_s), "updated")

    await OpenAlarms.edit(redis, edit)


async def swap_across_wards(redis):
    """Each bed has its own alarm first."""
    await judge(redis, said(0, ward="2", **STEADY), said(0, "2", ward="10", **STEADY), length_s=DAY_S)
    await judge(redis, said(10, ward="2", **MISMATCH), said(10, "2", ward="10", **MISMATCH))
    await judge(redis, said(20, "2", ward="10", patient_id="patient-1", **MISMATCH))
    await act(redis, "1", 40, "acknowledged")
    await act(redis, "2", 100, "swap_corrected")


def report(redis, who=ADMIN, from_s=None, to_s=None):
    return make_report(redis, who, *(None if one is None else to_us(at(one)) for one in (from_s, to_s)))


@pytest.mark.parametrize(
    ("count", "expected"),
    [(0, (0, 3.689)), (1, (0.0253, 5.572)), (10, (4.795, 18.39)), (100, (81.36, 121.63))],
)
def test_the_interval_is_that_of_the_tables_of_exact_poisson_limits(count, expected):
    assert poisson_interval(count) == pytest.approx(expected, rel=1e-3)


def test_a_merged_swap_is_one_alarm_in_the_total_and_one_on_each_ward(with_redis):
    async def story(redis):
        await swap_across_wards(redis)
        assert sorted(alarm.state for _, alarm in await ALARMS.before(redis, None, 9)) == ["merged", "open"]
        found = await report(redis)
        assert (found.bed_days, found.alarms, found.alarms_per_100_bed_days) == (2, 1, 50)
        assert (found.alarms_true, found.acknowledge_median_s, found.by_week[0].alarms) == (1, 30, 1)
        assert (found.minutes_misfiled, found.minutes_misfiled_confirmed) == (2.17, 1.17)
        rows = [(row.ward, row.alarms, row.alarms_true, row.acknowledge_median_s) for row in found.by_ward]
        assert rows == [("2", 1, 0, 30), ("10", 1, 1, 90)]

        own = await report(redis, Principal(name="n", role=Role.VIEWER, wards=("2",)))
        assert (own.bed_days, own.alarms, own.alarms_true, own.minutes_misfiled) == (1, 1, 0, 1)
        assert [row.ward for row in own.by_ward_and_week] == ["2"]

        await judge(redis, said(70, ward="2", **MISMATCH))  # It only lengthens the stretch.
        assert (await report(redis)).minutes_misfiled == 3.17

    with_redis(story)


def test_shares_checks_and_answers(with_redis):
    async def story(redis):
        kinds = [STEADY, {"status": "confirmed"}, STEADY | DOUBT, {"status": "poor_signal"}, {}]
        await judge(redis, *(said(0, str(bed), **kind) for bed, kind in enumerate(kinds)), length_s=DAY_S)
        await judge(redis, said(10, "2", ward="moved", **DOUBT), said(20, "2", **STEADY))
        for bed, kinds in enumerate(
            ("identity_checked", "could_not_tell", "swap_corrected identity_checked", "")
        ):
            await judge(redis, said(30, f"b{bed}", **MISMATCH))
            for kind in kinds.split():
                await act(redis, f"b{bed}", 40, kind)
        found = await report(redis)
        assert (found.share_followed, found.share_poor_signal, found.share_unclaimed) == (0.4, 0.2, 0)
        assert (found.checks, found.checks_per_100_bed_days, found.false_alarms_per_100_bed_days) == (
            1,
            20,
            20,
        )
        answers = found.alarms_true, found.alarms_false, found.alarms_could_not_tell, found.alarms_unanswered
        assert (answers, found.minutes_misfiled) == ((1, 1, 1, 1), 3)

    with_redis(story)


def test_a_period_is_whole_hours_of_the_servers_clock_and_a_week_starts_on_monday(with_redis):
    async def story(redis):
        for bed, after_s in enumerate((-1, 0, 3599, 3600, 7 * DAY_S)):
            await judge(redis, said(after_s, str(bed), **MISMATCH), length_s=DAY_S)
        weeks = [(row.week, row.bed_days, row.alarms) for row in (await report(redis)).by_week]
        assert weeks == [
            (at(week * 7 * DAY_S).date(), count, count) for week, count in ((-1, 1), (0, 3), (1, 1))
        ]
        for from_s, to_s, count in (
            (0, 3600, 2),
            (1800, 1801, 2),
            (0, 3601, 3),
            (None, 0, 1),
            (3600, None, 2),
        ):
            found = await report(redis, ADMIN, from_s, to_s)
            assert (found.bed_days, found.alarms) == (count, count)
        empty = await report(redis, ADMIN, 7300, 7400)
        assert (empty.start, empty.end, empty.alarms_per_100_bed_days) == (at(7200), at(10800), None)

    with_redis(story)


def test_a_silent_trial_is_the_admins_and_keeps_an_alarm_that_outlasts_it(with_redis):
    async def story(redis):
        await judge(
            redis, said(0, silent=True, **MISMATCH), said(0, "2", silent=True, **DOUBT), length_s=DAY_S
        )
        await judge(redis, said(10, **MISMATCH), said(10, "2", **DOUBT), length_s=DAY_S / 2)
        await act(redis, "1", 40, "swap_corrected")
        rows = (await report(redis)).by_mode
        found = [
            (row.mode, row.bed_days, row.alarms_true, row.checks, row.alarms_acknowledged) for row in rows
        ]
        assert found == [("silent", 2, 1, 1, 0), ("live", 1, 0, 0, 0)]
        nurses = await report(redis, Principal(name="n", role=Role.CLINICIAN))
        assert (nurses.bed_days, nurses.alarms, nurses.checks) == (1, 0, 0)
        assert b"silent" not in msgspec.json.encode(nurses)

    with_redis(story)


def test_an_alarm_from_before_any_time_was_tallied_is_left_out_even_when_it_changes(with_redis):
    async def story(redis):
        (old := AlarmTracker()).take(said(0, **MISMATCH))
        await redis.execute_command(*old.store())
        await act(redis, "1", 5, "acknowledged")
        assert (await report(redis)).alarms == 0
        await judge(redis, said(10, **MISMATCH), said(10, "2", **MISMATCH), length_s=DAY_S)
        assert (await report(redis)).alarms == 1

    with_redis(story)


def test_the_figures_name_nobody_and_outlive_an_erasure_the_alarms_and_a_restore(
    with_redis, embedded, tmp_path
):
    async def story(redis):
        await encryption_keys.register_keys(redis)
        await swap_across_wards(redis)
        before = await report(redis, to_s=DAY_S)
        for patient_id in ("patient-1", "patient-2"):
            await OpenAlarms.erase(redis, patient_id)
        await redis.delete(*await redis.keys("whosebeat:v1:alarm*"))
        assert await report(redis, to_s=DAY_S) == before
        for name in await redis.keys("*:report-*"):
            assert not re.search(b"patient|Joy", await redis.dump(name))
            lasting = name.endswith((b"sheets", b"since"))
            assert lasting or 400 <= await redis.ttl(name) / DAY_S + 28 <= 409

        await back_up(redis, tmp_path / "backup", ADMIN)
        await redis.flushdb()
        await judge(redis, said(7200, ward="2", **STEADY), length_s=DAY_S)
        for _ in range(2):
            with (tmp_path / "backup").open("rb") as file:
                await restore.restore(redis, restore.check(file), ADMIN)
            assert (await report(redis)).bed_days == 3
            assert (await report(redis, to_s=3600)).by_ward == before.by_ward

    with_redis(story)


@pytest.fixture(scope="module")
def watched(embedded_system):
    """A minute of signal, sent twice, with 20 s of it missing. Returns a token for its ward."""
    chunks = bodies(simulate_ecg(61, 60), 10, patient_id="reported-patient", ward=HOSTILE, bed="1")
    embedded_system.send("reported", (chunks[:3] + chunks[5:]) * 2)
    eventually(lambda: (embedded_system.status("reported") or {}).get("time_s") == 60)
    embedded_system.erase_patients()
    with redis_of(embedded_system) as redis:
        kept = [value for name, value in stored_values(redis) if ":report-" in name]
    assert kept and not any(b"reported" in value for value in kept)
    return issue(embedded_system, "viewer", [HOSTILE])


def test_the_command_prints_text_json_and_csv(embedded, watched, tmp_path):
    found = json.loads(embedded.cli("report", "--json", "--from", "1d", "--csv", tmp_path / "r.csv").stdout)
    (row,) = (row for row in found["by_ward"] if row["ward"] == HOSTILE)
    assert row["bed_days"] * DAY_S == pytest.approx(60)
    assert row["share_poor_signal"] == pytest.approx(1 / 3)
    assert found["alarms_per_100_bed_days"] == pytest.approx(100 * found["alarms"] / found["bed_days"])
    lines = list(csv.DictReader(io.StringIO((tmp_path / "r.csv").read_text("utf-8-sig"))))
    assert lines[0]["scope"] == "total"
    (line,) = (one for one in lines if one["scope"] == "ward" and "onerror" in one["ward"])
    assert line["ward"].startswith("'=1+1;'@") and float(line["bed_days"]) == row["bed_days"]
    (printed,) = (line for line in embedded.cli("report").stdout.splitlines() if line.startswith(HOSTILE))
    assert printed.removeprefix(HOSTILE).split()[:2] == ["live", "0.00069"]


@pytest.mark.parametrize(
    ("query", "status"),
    [
        ("from=yesterday", 422),
        ("from=2026-02-01T00:00:00Z&to=2026-01-01T00:00:00Z", 422),
        ("format=pdf", 422),
        ("from=0001-01-01T00:00:00%2B23:00&to=9999-12-31T23:59:59-23:00", 200),
        ("from=9999-12-31T23:59:59Z&format=csv", 200),
        ("to=1900-01-01T00:00:00Z", 200),
    ],
)
def test_odd_periods(embedded, watched, query, status):
    assert embedded.request("api", "GET", f"/v1/report?{query}", headers=bearer(watched))[0] == status


def test_the_page_plots_the_report_and_downloads_it(embedded, watched, chromium):
    earlier = [(DAY_S, said(week * 7 * DAY_S, ward=HOSTILE, silent=not week, **STEADY)) for week in range(3)]
    with redis_of(embedded) as redis:
        for command in tally_signal(earlier):
            redis.execute_command(*command)
    code = embedded.request("api", "POST", "/v1/session/codes")[1]["code"]
    with sync_playwright() as playwright:
        page, faults = playwright.chromium.launch(executable_path=chromium).new_page(), []
        page.on("pageerror", faults.append)
        page.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
        page.goto(f"{embedded.services['api']}/#code={code}")
        page.get_by_role("link", name="Report").click()
        expect(page.get_by_role("region", name="Table of wards")).to_contain_text(HOSTILE, timeout=45_000)
        assert_accessible(page, 390, 1920)

        page.get_by_role("combobox", name="Ward").select_option(label=f"Ward {HOSTILE}")
        page.get_by_label("Last day").fill(str(at(7 * DAY_S).date()))
        weeks = page.get_by_role("region", name="Table of weeks").locator("tbody td:nth-child(2)")
        expect(weeks).to_have_text(["Silent trial", "Live"], timeout=45_000)
        expect(
            page.get_by_role("img", name="Alarms per 100 bed-days, by week").first.locator("circle")
        ).to_have_count(2)
        with page.expect_download() as download:
            page.get_by_role("link", name="Download CSV").click()
        total = next(csv.DictReader(io.StringIO(download.value.path().read_text("utf-8-sig"))))
        assert total["to"] == f"{at(8 * DAY_S).date()}T00:00Z"

        page.get_by_label("First day").fill(str(at(9 * DAY_S).date()))
        expect(page.get_by_text("must not be after the last")).to_be_visible(timeout=45_000)
    assert not faults
