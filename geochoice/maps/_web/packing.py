"""Arrays and lists as compact text for the page. ``viewer/unpack.js`` reads them."""

from __future__ import annotations

import base64
import json
import zlib
from typing import Any

import numpy as np

_LONGEST_PLAIN_LIST = 10_000  # a shorter one is small beside the viewer, and stays readable in the file
_EFFORT = 3  # zlib's level; higher ones take several times as long to save a few percent


def pack_integers(values: np.ndarray) -> dict[str, Any]:
    """Integers of up to 32 bits.

    The sign goes into the lowest bit, and all the first bytes come before all the second ones. Small numbers
    then leave long runs of zeros, which compress to nearly nothing.
    """
    signed = np.asarray(values, np.int64)
    folded = ((signed << 1) ^ (signed >> 63)).astype("<u4")
    width = (int(folded.max(initial=0)).bit_length() + 7) // 8
    planes = folded.view(np.uint8).reshape(-1, 4).T[:width]
    return {"count": len(signed), "planes": _deflated(planes.tobytes())}


def pack_texts(texts: list[str]) -> list[str] | dict[str, str]:
    """The list itself, or a long one compressed."""
    if len(texts) <= _LONGEST_PLAIN_LIST:
        return texts
    return {"json": _deflated(json.dumps(texts, separators=(",", ":")).encode())}


def packed_size(data: object) -> int:
    """About how many bytes the data take in the page."""
    if isinstance(data, dict):
        return sum(map(packed_size, data.values()))
    if isinstance(data, list | tuple):
        return sum(map(packed_size, data))
    return len(str(data)) + 3


def _deflated(content: bytes) -> str:
    return base64.b64encode(zlib.compress(content, _EFFORT)).decode()
