"""What reaches the terminal, on each platform."""

import errno
import io
import sys

import pytest

from geochoice._errors import Message, Option
from geochoice.cli.console import Console


def test_control_codes_in_values_are_spelled_out(cli, tmp_path):
    zones = ["a", "b\x1b[2J", "c\x9b\x07\u202e"]
    rows = [f"{row % 2},{zones[row % 3]}" for row in range(60)]
    (tmp_path / "lots.csv").write_text("\n".join(["built,zone", *rows]), encoding="utf-8")
    status, out, err = cli("fit lots.csv 'built ~ zone'")
    assert status == 0
    assert "b\\x1b[2J" in out
    assert not set(out + err) & set("\x1b\x9b\x07\u202e")


@pytest.mark.parametrize(
    ("value", "typed"),
    [
        ("EPSG:4326", "EPSG:4326"),
        ("C:\\lots\\é.shp", "C:\\lots\\é.shp"),
        ("lots & roads", '"lots & roads"'),
        (";", '";"'),
        (",", '","'),
        ('6" pipe', '"6"" pipe"'),
        ("my lots\\", '"my lots\\\\"'),
    ],
)
def test_advice_is_quoted_for_windows_there(monkeypatch, value, typed):
    console = Console()
    console.learn(["layer"])
    with monkeypatch.context() as windows:
        windows.setattr(sys, "platform", "win32")
        words = console.words(Message(Option("layer", value)))
    assert words == f"--layer {typed}"


def test_a_reader_that_left_on_windows_does_not_stop_the_work(monkeypatch, tmp_path):
    class Closed(io.FileIO):
        code = errno.EINVAL

        def write(self, data):
            raise OSError(self.code, "cannot write")

    with Closed(tmp_path / "pipe", "w") as pipe:
        monkeypatch.setattr(sys, "stdout", pipe)
        Console().say("estimates")
        pipe.code = errno.ENOSPC
        with pytest.raises(OSError, match="cannot write"):
            Console().say("estimates")
