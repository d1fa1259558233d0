"""All that a release offered is still offered. Additions pass, unless a caller must supply them."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from harness import whosebeat

from . import surface


def test_library_keeps_its_names_arguments_fields_statuses_and_causes(release):
    present = surface.library(release.ecg("ann", 0, 20))
    assert surface.broken_promises(release.json("surface/library.json"), present) == []


@pytest.mark.parametrize("part", ["commands", "openapi", "asyncapi"])
def test_nothing_is_dropped_or_newly_required(release, part):
    assert surface.broken_promises(release.json(f"surface/{part}.json"), getattr(surface, part)()) == []


def test_settings_are_still_known(release, tmp_path):
    variables = {
        f"WHOSEBEAT_{name}": "" for name in [*release.json("surface/settings.json")["names"], "XYZZY"]
    }
    report = whosebeat("doctor", "--json", "--data-dir", tmp_path, **variables).stdout
    assert set(re.findall(r"(WHOSEBEAT_\w+) is not a setting", report)) == {"WHOSEBEAT_XYZZY"}


def test_installed_command_runs():
    command = [Path(sys.executable).with_name("whosebeat"), "--version"]
    assert subprocess.check_output(command, text=True).startswith("whosebeat ")


@pytest.mark.parametrize(
    ("present", "broken"),
    [
        ({"body": ["fs", "ward"], "new route": ["requires id"]}, []),
        ({"body": ["fs", "ward", "place", "requires place.bed"]}, []),
        ({"body": ["fs", "requires fs"]}, ["body: lost ward"]),
        ({"body": ["fs", "ward", "requires ward"]}, ["body: now requires ward"]),
        ({"body": ["fs", "ward", "requires ward.name"]}, ["body: now requires ward.name"]),
        ({}, ["body: is gone"]),
    ],
)
def test_comparison_allows_only_what_breaks_no_caller(present, broken):
    assert surface.broken_promises({"body": ["fs", "requires fs", "ward"]}, present) == broken
