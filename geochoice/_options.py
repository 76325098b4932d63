"""Process-wide settings, and the memory guard and progress bar that follow them."""

from __future__ import annotations

import ctypes
import os
import sys
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import combinations_with_replacement
from pathlib import Path
from typing import Any

from geochoice._errors import Advice, InputError, MemoryLimitError

_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
_NOTEBOOKS = ("ipykernel", "marimo")  # the packages whose streams lead to a cell
_ASSUMED_BYTES = 16e9  # where the platform does not report its memory


def _from_environment(name: str) -> float | None:
    text = os.environ.get(name, "").strip()
    try:
        return float(text) if text else None
    except ValueError:
        raise InputError(f"The environment variable {name} must be a number, not {text!r}.") from None


class _WindowsMemory(ctypes.Structure):
    """The MEMORYSTATUSEX of the Windows API."""

    _fields_ = (
        ("dwLength", ctypes.c_uint32),
        ("dwMemoryLoad", ctypes.c_uint32),
        ("ullTotalPhys", ctypes.c_uint64),
        ("unused", ctypes.c_uint64 * 6),
    )


def _cgroup_limits() -> list[int]:
    """The memory limits of this process's control group and of those above it, which bind it too.

    A container may see its own group, or one above it, as the root. So every tail of the path is tried.
    """
    paths = [""]
    with suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text(encoding="utf-8").splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):  # version 2 names none
                paths.append(path)
    groups = set()
    for path in paths:
        names = [name for name in path.split("/") if name not in ("", "..")]
        ends = combinations_with_replacement(range(len(names) + 1), 2)
        groups |= {Path(*names[start:stop]) for start, stop in ends}
    limits = []
    for group in groups:
        for file in (_CGROUPS / group / "memory.max", _CGROUPS / "memory" / group / "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # "max" is no limit
                limits.append(int(file.read_text(encoding="utf-8")))
    return limits


def _default_memory_limit() -> float:
    """Half of the least of physical memory, the container's limit and the address-space limit."""
    limits: list[float] = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    limits += _cgroup_limits()
    if sys.platform == "win32":
        status = _WindowsMemory(ctypes.sizeof(_WindowsMemory))
        if ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.byref(status)):
            limits.append(status.ullTotalPhys)
    else:
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min((limit for limit in limits if limit > 0), default=_ASSUMED_BYTES) / 2e9


def _default_threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return int(_from_environment("GEOCHOICE_THREADS") or min(cores, 8))


@dataclass(slots=True)
class Options:
    """Settings for the whole process, reached as ``geochoice.options``.

    Attributes
    ----------
    memory_limit_gb
        Graphs and factors that would need more than this are refused before they are allocated.
        The default is half of the memory that the process may use, or ``GEOCHOICE_MEMORY_LIMIT_GB``.
    threads
        Threads for the sparse engine. Results do not depend on it. The default is the number of
        cores, at most 8, or ``GEOCHOICE_THREADS``.
    progress
        Whether work that takes more than a few seconds shows a progress bar in a terminal or a notebook.
        None is written to a file or a pipe.

    Examples
    --------
    >>> import geochoice as gc
    >>> gc.options.threads = 2
    """

    memory_limit_gb: float = field(
        default_factory=lambda: _from_environment("GEOCHOICE_MEMORY_LIMIT_GB") or _default_memory_limit()
    )
    threads: int = field(default_factory=_default_threads)
    progress: bool = True


options = Options()


def _rounded(gb: float) -> str:
    return f"{gb:,.0f}" if gb >= 100 else f"{gb:.3g}"


def require_memory(n_bytes: float, what: str, advice: str = "") -> None:
    """Refuse work that would need more than the memory limit. Call it before allocating."""
    if n_bytes > options.memory_limit_gb * 1e9:
        raise MemoryLimitError(
            f"{what} would need about {_rounded(n_bytes / 1e9)} GB, past the memory limit of "
            f"{_rounded(options.memory_limit_gb)} GB. ",
            advice and advice + " ",
            "To allow it, raise ",
            Advice("geochoice.options.memory_limit_gb (or GEOCHOICE_MEMORY_LIMIT_GB)", "--memory-limit"),
            ".",
        )


def _someone_is_watching() -> bool:
    """Whether standard error is a terminal or a notebook's cell, and not a log."""
    with suppress(AttributeError, ValueError):  # a program with no console has none, or a closed one
        return type(sys.stderr).__module__.partition(".")[0] in _NOTEBOOKS or sys.stderr.isatty()
    return False


def progress_bar(description: str, total: int | None = None, unit: str = " steps") -> Any:
    """A tqdm bar that appears only once the work has taken three seconds. Use it in a ``with``."""
    from tqdm import tqdm

    shown = options.progress and _someone_is_watching()
    return tqdm(desc=description, total=total, unit=unit, delay=3, leave=False, disable=not shown)
