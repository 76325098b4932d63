"""The default memory limit, and where progress bars show."""

import ctypes
import io
import os
import sys
from types import SimpleNamespace

import nbclient
import nbformat
import pytest

from geochoice import _options


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "wanted", "shown"),
    [(Terminal(), True, True), (Terminal(), False, False), (io.StringIO(), True, False), (None, True, False)],
)
def test_a_bar_shows_in_a_terminal_and_not_in_a_log(stream, wanted, shown, options, monkeypatch):
    options.progress = wanted
    monkeypatch.setattr(sys, "stderr", stream)
    with _options.progress_bar("Fitting") as bar:
        bar.refresh()
    assert ("Fitting" in (stream.getvalue() if stream else "")) == shown


def test_a_bar_shows_in_a_notebook():
    code = "from geochoice._options import progress_bar\nprogress_bar('Fitting').refresh()"
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    outputs = nbclient.execute(notebook, kernel_name="python3").cells[0].outputs
    assert "Fitting" in "".join(output.get("text", "") for output in outputs)


@pytest.mark.parametrize(("succeeds", "limit"), [(True, 32), (False, 8)])
def test_on_windows_the_memory_limit_follows_the_machine(succeeds, limit, monkeypatch):
    def global_memory_status(reference):
        """Windows wants the structure's 64 bytes counted in its first four, and puts the total at byte 8."""
        assert ctypes.cast(reference, ctypes.POINTER(ctypes.c_uint32))[0] == 64
        ctypes.cast(reference, ctypes.POINTER(ctypes.c_uint64))[1] = 64 * 10**9
        return succeeds

    kernel32 = SimpleNamespace(GlobalMemoryStatusEx=global_memory_status)
    with monkeypatch.context() as windows:
        windows.setattr(ctypes, "windll", SimpleNamespace(kernel32=kernel32), raising=False)
        windows.setattr(sys, "platform", "win32")
        windows.setattr(_options, "_cgroup_limits", list)
        windows.delattr(os, "sysconf", raising=False)
        assert _options._default_memory_limit() == limit


@pytest.mark.parametrize(
    ("own", "limits"),
    [
        (
            "0::/jobs/7/task",
            {"jobs/7/task/memory.max": "max", "jobs/7/memory.max": "2000000", "jobs/8/memory.max": "9"},
        ),
        ("0::/", {"memory.max": "2000000"}),
        ("5:cpu:/other\n4:memory:/docker/1/job", {"memory/job/memory.limit_in_bytes": "2000000"}),
    ],
)
def test_the_tightest_control_group_sets_the_limit(monkeypatch, tmp_path, own, limits):
    for name, text in {"own": own, **limits}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(_options, "_CGROUPS", tmp_path)
    monkeypatch.setattr(_options, "_OWN_CGROUPS", tmp_path / "own")
    assert _options._default_memory_limit() == 0.001
