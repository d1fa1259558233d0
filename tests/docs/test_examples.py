"""The manual's examples run, and print what it says.

In Python, a comment after `print(...)` is its output. In a `console` block, the lines under a `$` command
are among its output, and `...` stands for any text.
"""

import re
import shlex
import subprocess
from contextlib import ExitStack

import msgspec
import numpy as np
import pytest

from harness import COMMAND, environment, eventually, running
from pages import DOCS, examples
from whosebeat.signal.synthetic import simulate_ecg

FREE_PORTS = ["--port", "0", "--ingest-port", "0"]


@pytest.fixture
def beside_mitdb(data_dir, tmp_path, monkeypatch):
    (tmp_path / "mitdb").symlink_to(data_dir / "mitdb")
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def fresh_system(tmp_path):
    with running(tmp_path / "data") as system:
        yield system


def example(page, language, containing):
    [code] = [code for code in examples(DOCS / page, language) if containing in code]
    return code


def run_console(block, transcript, more_arguments=(), **variables):
    """Commands share one transcript, as on a terminal, so `watch &` prints under a later command."""
    steps = [step.splitlines() for step in block.split("$ whosebeat ")[1:]]
    assert any(promised for _, *promised in steps)
    with ExitStack() as stack:
        output = stack.enter_context(transcript.open("a"))
        options = {"stdout": output, "stderr": output, "env": environment(COLUMNS=300, **variables)}
        for line, *promised in steps:
            start = len(transcript.read_text())
            command = [*COMMAND, *shlex.split(line.removesuffix("&")), *more_arguments]
            process = stack.enter_context(subprocess.Popen(command, stdin=subprocess.DEVNULL, **options))
            stack.callback(process.terminate)
            if not line.endswith("&"):
                assert process.wait() == 0, transcript.read_text()
            for text in promised:
                wait_for_line(text, transcript, start)


def wait_for_line(text, transcript, start):
    pattern = re.compile(f"^{'.*'.join(map(re.escape, text.split('...')))}$", re.MULTILINE)
    try:
        eventually(lambda: pattern.search(transcript.read_text()[start:]))
    except AssertionError:
        pytest.fail(f"{text!r} is not in:\n{transcript.read_text()[start:]}")


def test_the_demo_prints_what_the_manual_shows(tmp_path):
    block = example("running.md", "console", "whosebeat demo")
    run_console(block, tmp_path / "transcript", [*FREE_PORTS, "--speed", "0"])


def test_the_client_commands_print_what_the_manual_shows(beside_mitdb, fresh_system, tmp_path):
    block = example("running.md", "console", "whosebeat replay")
    run_console(block, tmp_path / "transcript", WHOSEBEAT_DATA_DIR=fresh_system.folder)


@pytest.mark.parametrize("page", ["use/library.md", "research/waves.md"])
def test_library_examples_print_what_their_comments_say(page, beside_mitdb, capsys):
    code = "\n".join(examples(DOCS / page, "python"))
    promised = re.findall(r"^print\(.*\)  # (.+)$", code, re.MULTILINE)
    exec(code, {})
    assert promised
    assert capsys.readouterr().out.splitlines() == promised


def test_the_binary_chunk_example_gets_a_verdict(fresh_system):
    rec = simulate_ecg(1, 70, fs=240, leads=("II", "V1"))
    fresh_system.enroll("p1", rec.slice(0, 60))
    names = {"msgspec": msgspec, "counts": np.round(rec.slice(60, 70).samples / 0.00244)}
    exec(example("connect/gateways.md", "python", "msgpack"), names)
    fresh_system.send("monitor-7", [names["body"]])
    assert fresh_system.verdicts("monitor-7", 10)[-1]["status"] == "confirmed"
