"""The OpenAPI and AsyncAPI descriptions are current, valid, and true of the running services."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from asyncapi3 import AsyncAPI3
from openapi_spec_validator import validate

from harness import TOKEN, whosebeat

DEPLOY = Path(__file__).resolve().parents[3] / "deploy"
CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"


@pytest.mark.parametrize(("kind", "check"), [("openapi", validate), ("asyncapi", AsyncAPI3.model_validate)])
def test_the_description_is_current_and_valid(kind, check):
    stored = json.loads((DEPLOY / f"{kind}.json").read_text())
    assert stored == json.loads(whosebeat("describe", kind).stdout), "run `make descriptions`"
    check(stored)


@pytest.mark.parametrize("service", ["ingest", "api"])
def test_schemathesis_finds_no_server_error(embedded, service, tmp_path):
    command = [
        Path(sys.executable).with_name("schemathesis"),
        "run",
        f"{embedded.services[service]}/openapi.json",
    ]
    command += ["--header", f"Authorization: Bearer {TOKEN}", "--checks", CHECKS, "--seed", "1"]
    command += ["--max-examples", os.environ.get("FUZZ_EXAMPLES", "10")]
    command += ["--exclude-operation-id-regex", "events$"]  # They never end.
    command += ["--exclude-operation-id", "sign_in"]  # Its failures would lock the other tests out.
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    print(done.stdout)  # With `pytest -s`, what was tried.
