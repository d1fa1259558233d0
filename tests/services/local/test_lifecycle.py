"""Starting, stopping and restarting `whosebeat up`, and what it says when it cannot start."""

import os
import signal
import socket

import pytest

from callers import issue
from harness import bodies, children_of, eventually, is_running, running, whosebeat
from whosebeat.signal.synthetic import simulate_ecg
from whosebeat_services.local.kafka_server import claimed_port

FREE_PORTS = ("--port", 0, "--ingest-port", 0)


def test_templates_partial_windows_and_the_token_outlive_ctrl_c_and_a_kill(tmp_path):
    folder, rec = tmp_path / 'my "ward" é', simulate_ecg(1, 100)
    with running(folder, token="") as first:
        first.enroll("p", rec.slice(0, 60))
        first.send("s", bodies(rec.slice(60, 75), 5, patient_id="p"))
        children = children_of(first.process.pid)
    assert first.process.returncode == 0
    assert children
    assert not any(map(is_running, children))

    with running(folder, token="") as second:
        assert second.token == first.token
        chunks = bodies(rec.slice(75), 5, 15, patient_id="p")
        second.token = issue(second, "gateway")["token"]
        second.send("s", chunks[:1])
        os.kill(second.child("valkey"), signal.SIGKILL)
        second.send("s", chunks[1:])
        second.token = first.token
        eventually(lambda: (second.status("s") or {}).get("time_s") == 40)
        verdicts = second.verdicts("s", 40)
        assert [verdict["time_s"] for verdict in verdicts] == [10, 20, 30, 40]
        assert verdicts[-1]["status"] == "confirmed"
        redis = second.child("valkey")
        second.process.kill()
        eventually(lambda: not is_running(redis))


@pytest.mark.parametrize("flag", ["--port", "--ingest-port"])
def test_a_port_in_use_is_named_with_its_flag(tmp_path, flag):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        result = whosebeat("up", "--data-dir", tmp_path, *FREE_PORTS, flag, port)
    assert result.returncode == 2
    assert f"port {port} is already in use" in result.stderr
    assert result.stderr.rstrip().endswith(flag)


def test_two_brokers_that_start_together_get_different_ports():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        usual = probe.getsockname()[1]
    with claimed_port(usual) as first, socket.socket(type=socket.SOCK_DGRAM) as rival:
        assert first == usual
        with pytest.raises(OSError, match="in use"):
            rival.bind(("127.0.0.1", usual))
        with claimed_port(usual) as second:
            assert second != usual


def test_a_missing_java_says_what_to_do(tmp_path):
    result = whosebeat("up", "--kafka", "local", "--data-dir", tmp_path, PATH=tmp_path, JAVA_HOME="")
    assert result.returncode == 2
    assert "needs Java 17" in result.stderr
    assert "leave --kafka out" in result.stderr


def test_a_data_folder_serves_one_system_at_a_time(embedded):
    result = whosebeat("up", "--data-dir", embedded.folder, *FREE_PORTS)
    assert result.returncode == 2
    assert "another whosebeat is running" in result.stderr
    assert (embedded.folder / "connection.json").exists()


def test_a_redis_that_is_away_is_named_without_its_password(tmp_path):
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{not_listening.getsockname()[1]}"
        result = whosebeat(
            "up", "--data-dir", tmp_path, *FREE_PORTS, "--redis", f"redis://:hunter2@{address}"
        )
    assert result.returncode == 2
    assert f"cannot use Redis at {address}" in result.stderr
    assert "hunter2" not in result.stderr


def test_a_service_never_runs_without_a_token():
    result = whosebeat("serve", "api", "--redis", "redis://127.0.0.1:1")
    assert result.returncode == 2
    assert "WHOSEBEAT_ADMIN_TOKEN" in result.stderr
