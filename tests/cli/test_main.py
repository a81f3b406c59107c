import os
import subprocess
import sys

import pytest

from stream_alloc.cli.main import COMMANDS
from stream_alloc.text import printable
from tests.support.command import COMMAND, invoke

NAMES = [command.__name__ for panel in COMMANDS.values() for command in panel]


@pytest.mark.parametrize("name", NAMES)
def test_each_command_explains_itself(name):
    result = invoke(name, "--help")
    assert result.returncode == 0
    assert f"stream-alloc {name}" in result.stdout
    assert [mark for mark in ("<bool>", "[[", "...}") if mark in result.stdout] == []


def test_help_loads_nothing_slow():
    program = (
        "import sys; from stream_alloc.cli.main import build_command; build_command();"
        "print(*{'numpy', 'numba', 'pydantic', 'faust', 'kafka', 'matplotlib'} & set(sys.modules))"
    )
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    assert loaded.stdout.split() == []


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["replay", "--bogus"], "--bogus"),
        (["replai"], "replai"),
        (["worker", "--partitions", "many"], "--partitions"),
        (["replay", "no such\x1b[31m file.csv"], "no such\\x1b[31m file.csv"),
    ],
)
def test_a_mistake_is_one_line_and_status_2(arguments, words):
    result = invoke(*arguments)
    assert (result.returncode, result.stdout) == (2, "")
    (line,) = result.stderr.splitlines()
    assert words in line


def test_a_flag_can_be_a_variable():
    result = invoke("worker", env={"STREAM_ALLOC_PARTITIONS": "many"})
    assert result.returncode == 2
    assert "--partitions" in result.stderr


def test_control_characters_are_spelt_out_and_other_text_is_kept():
    assert printable("é 北\n\x1b\u202e") == "é 北\\n\\x1b\\u202e"


def test_a_name_that_the_terminal_cannot_show_is_spelt_out(tmp_path):
    (tmp_path / "log.csv").write_text("北,south\n1,2\n", encoding="utf-8")
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    result = subprocess.run(
        [*COMMAND, "replay", "log.csv"], cwd=tmp_path, env=environment, capture_output=True
    )
    assert result.returncode == 0, result.stderr
    assert rb"\u5317" in result.stdout


def test_algorithms_says_that_seven_ninths_is_certified_and_not_proven():
    said = " ".join(invoke("algorithms").stdout.split())
    assert "7/9-MMS of picking is certified plan by plan, and is not proven in general" in said
