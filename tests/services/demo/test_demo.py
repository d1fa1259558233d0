"""The demo, on real records and from a built wheel."""

import json
import re
import signal
import subprocess
import sys
from datetime import timedelta
from pathlib import Path
from urllib.request import HTTPCookieProcessor, ProxyHandler, build_opener

import pytest
from rich.console import Console

from harness import COMMAND, START, environment, eventually, whosebeat
from whosebeat.signal.synthetic import simulate_ecg
from whosebeat_services.contracts.events import Identity
from whosebeat_services.demo import beds, records
from whosebeat_services.demo.board import Board
from whosebeat_services.demo.summary import summarise, summary_lines

CHECKOUT = Path(__file__).resolve().parents[3]
FLAT_OUT = ("--speed", "0", "--port", "0", "--ingest-port", "0")
SHORT = (*FLAT_OUT, "--duration", "120")


def test_the_swap_is_caught_on_an_enrolled_ward_of_real_records(data_dir, tmp_path):
    for name in ("100", "101", "103", "105", "112", "115"):
        for file in (data_dir / "mitdb").glob(f"{name}.*"):
            (tmp_path / file.name).symlink_to(file)
    result = whosebeat("demo", "--records", tmp_path, "--enroll", "--json", *SHORT)
    assert result.returncode == 0, result.stderr
    _, *verdicts, summary = map(json.loads, result.stdout.splitlines())
    assert len(verdicts) == 6 * 12
    last = {verdict["claimed_patient_id"]: verdict for verdict in verdicts}
    swapped = [last.pop("101"), last.pop("105")]
    assert [(v["status"], v["patient_id"]) for v in swapped] == [("mismatch", "105"), ("mismatch", "101")]
    assert {verdict["status"] for verdict in last.values()} == {"confirmed"}
    assert all(0 < bed["named_after_s"] <= 60 for bed in summary["swapped_beds"])
    assert summary["enrolled"] == 6


def test_a_real_ward_on_kafka_has_its_swap_caught_and_no_alarm_in_its_emergencies(java, data_dir):
    records = data_dir / "challenge-2015" / "training"
    result = whosebeat("demo", "--records", records, "--beds", 6, "--kafka", "local", "--json", *FLAT_OUT)
    assert result.returncode == 0, result.stderr
    _, *verdicts, summary = map(json.loads, result.stdout.splitlines())
    assert (summary["enrolled"], summary["false_alarms"], len(summary["emergencies"])) == (0, [], 3)
    assert "confirmed" not in {verdict["status"] for verdict in verdicts}
    alarmed = {verdict["claimed_patient_id"] for verdict in verdicts if verdict["status"] == "mismatch"}
    assert alarmed == {bed["claimed"] for bed in summary["swapped_beds"]}


def test_the_wheel_runs_the_simulated_demo_outside_the_checkout(tmp_path):
    site = tmp_path / "site"
    install = ["pip", "install", "--quiet", "--no-deps", "--no-build-isolation", "--target", site, CHECKOUT]
    subprocess.run([sys.executable, "-m", *install], check=True)
    assert (site / "whosebeat_services" / "api" / "dashboard" / "app.js").is_file()
    options = {"cwd": tmp_path, "env": environment(PYTHONPATH=site), "capture_output": True, "text": True}
    where = "import whosebeat, whosebeat_services; print(whosebeat.__file__, whosebeat_services.__file__)"
    assert subprocess.run([sys.executable, "-c", where], **options).stdout.count(str(site)) == 2

    result = subprocess.run([sys.executable, site / "bin" / "whosebeat", "demo", *SHORT], **options)
    assert result.returncode == 0, result.stderr
    assert "SIMULATED" in result.stderr
    assert result.stdout.count("ALARM swap") == 1
    assert "Nobody was enrolled.\nThe swap was caught." in result.stdout
    assert "The simulated emergency raised no alarm." in result.stdout
    assert re.search("no alarm; windows: [4-6] rhythm cannot be compared", result.stdout)
    assert "Emergencies with advice about noise or electrodes: 0." in result.stdout
    assert "% same heart as before" in result.stdout
    assert "Beds with a false alarm: 0" in result.stdout


def test_the_demo_prints_a_link_that_signs_in_and_stays_until_stopped():
    command = [*COMMAND, "demo", *SHORT, "--beds", "2", "--stay"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment()) as demo:
        try:
            links = (line.split()[1] for line in demo.stdout if line.startswith("Dashboard:"))
            _, (url, code) = next(links), next(links).split("#code=")
            browser = build_opener(ProxyHandler({}), HTTPCookieProcessor())
            browser.open(f"{url}v1/session", json.dumps({"token": code}).encode())
            assert len(eventually(lambda: json.load(browser.open(f"{url}v1/beds"))["alarms"])) == 1
            assert b"/dashboard/app.js" in browser.open(url).read()
        finally:
            demo.send_signal(signal.SIGINT)
    assert demo.returncode == 0


def test_records_too_short_for_a_demo_are_refused(write_record, tmp_path):
    for number in (1, 2):
        write_record(f"r{number}", simulate_ecg(number, 10))
    result = whosebeat("demo", "--records", tmp_path)
    assert result.returncode == 2
    assert "Left out r1.hea: it lasts 10 s, and the demo needs 180" in result.stderr


def test_records_of_alarms_are_spread_by_number_and_every_other_bed_gets_the_gravest_true_one(tmp_path):
    alarms = {
        ("v", 103): ("Ventricular_Tachycardia", True, 82500),
        ("a", 104): ("Asystole", True, 75000),
        ("a", 105): ("Asystole", True, 82500),
        ("f", 106): ("Ventricular_Flutter_Fib", False, 82500),
        ("a", 112): ("Asystole", True, 82500),  # In the second run.
        ("a", 120): ("Asystole", True, 82500),  # Next to the second run.
        ("v", 129): ("Ventricular_Tachycardia", True, 75000),
    }
    taken = {number for _, number in alarms}
    alarms |= {("t", number): ("Tachycardia", True, 75000) for number in set(range(100, 130)) - taken}
    for (letter, number), (rhythm, is_true, length) in alarms.items():
        header = f"{letter}{number} 1 250 {length}\nx.dat 16\n#{rhythm}\n#{is_true} alarm\n"
        (tmp_path / f"{letter}{number}.hea").write_text(header)
    headers = records.read_headers(tmp_path)
    order, count = records.choose(headers, 3)
    assert [(header.path.stem, header.emergency) for header in order[:count]] == [
        ("a105", "asystole"),
        ("t116", None),
        ("v129", "ventricular tachycardia"),
    ]
    assert sorted(order, key=lambda header: header.path) == headers
    assert [records.choose(headers, beds)[1] for beds in (None, 99)] == [24, 30]


@pytest.fixture(scope="module")
def ward():
    return beds.lay_out(list(beds.simulated_patients(4, 0, 120, "default")))


def board_of(ward, changes):
    """`changes` gives a bed's verdict from a time on. Before that it has the same heart."""
    board = Board(ward, "Ward")
    for bed in ward.beds:
        from_s, changed = changes.get(bed.bed, (0, {}))
        for at_s in range(10, 121, 10):
            fields = dict.fromkeys(Identity.__struct_fields__) | {"needs_check": False, "reason": "Why."}
            fields |= {"stream_id": bed.stream_id, "time": START + timedelta(seconds=at_s)}
            fields |= {"status": "unknown", "same_heart_since": START}
            board.add(Identity(**fields | (changed if at_s >= from_s else {})))
    return board


def test_the_summary_hides_no_false_alarm_no_check_and_no_missed_swap(ward):
    changes = {
        "1": (50, {"status": "mismatch"}),
        "2": (110, {"needs_check": True}),
        "3": (120, {"status": "mismatch"}),
        "4": (90, {"needs_check": True}),
    }
    summary = summarise(ward, board_of(ward, changes).verdicts, START)
    lines = list(summary_lines({"simulated": True, "enrolled": 0, **summary}))
    assert not summary["swap_caught"]
    assert lines[1:5] == [
        "The swap was NOT caught in time.",
        "  bed 1 claims simulated-1 and carries simulated-2: mismatch after 10 s, but never named",
        "  bed 2 claims simulated-2 and carries simulated-1: no alarm; a check after 50 s",
        "The simulated emergency raised a FALSE ALARM.",
    ]
    assert lines[-5:] == [
        "Beds with a false alarm: 2.",
        "  bed 1, simulated-1, at 0:50: Why.",
        "  bed 3, simulated-3, at 2:00: Why.",
        "Beds with a needless check of the wristband: 1.",
        "  bed 4, simulated-4, at 1:30: Why.",
    ]


@pytest.mark.parametrize(
    ("changed", "advised"),
    [
        ({"status": "poor_signal", "cause": "rhythm"}, False),
        ({"status": "poor_signal", "cause": "too_few_beats"}, True),
        ({"reason": "Lead V: the waves are clipped; lower the gain or check the electrode."}, True),
    ],
)
def test_the_summary_tells_of_advice_about_the_signal_in_an_emergency(ward, changed, advised):
    summary = summarise(ward, board_of(ward, {"3": (100, changed)}).verdicts, START)
    lines = list(summary_lines({"simulated": True, "enrolled": 0, **summary}))
    assert f"Emergencies with advice about noise or electrodes: {int(advised)}." in lines
    assert (f"  bed 3, simulated-3: {changed.get('reason', 'Why.')}" in lines) == advised


def test_the_board_says_each_state_in_plain_words(ward):
    changes = {
        "1": (70, {"status": "mismatch", "patient_id": "simulated-2"}),
        "2": (70, {"needs_check": True}),
        "3": (60, {"status": "poor_signal", "cause": "rhythm"}),
    }
    board, console = board_of(ward, changes), Console(width=72)
    board.played_s = 100
    with console.capture() as shown:
        console.print(board)
    assert [line.strip() for line in shown.get().splitlines()][2:] == [
        "1 simulated-1 MISMATCH, is simulated-2",
        "2 simulated-2 needs a check",
        "3 simulated-3 rhythm cannot be compared",
        f"4 simulated-4 same heart since {START.astimezone():%H:%M}",
        "Bed 3 is in an emergency: ventricular tachycardia, then fibrillation.",
    ]
