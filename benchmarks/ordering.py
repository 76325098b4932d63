"""The ordering's CPU time and the factor's arithmetic, against METIS.

pip install pymetis
python -m benchmarks.ordering 100000 1000000
"""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator

import numpy as np
import pymetis
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

import geochoice as gc
from benchmarks.common import print_table
from benchmarks.engine import random_weights
from geochoice._typing import Array, Sparse
from geochoice.linalg import supernodal as _supernodal
from geochoice.linalg.dissection import nested_dissection


def _structure(graph: str, n: int) -> Sparse:
    """The pattern of a lag model's precision, with neighbors close in memory as a fit has them."""
    w = random_weights(graph, n)
    order = reverse_cuthill_mckee(sparse.csr_matrix(w))
    a = sparse.eye_array(n) + w[order][:, order]
    return sparse.csr_array(a.T @ a, dtype=bool).sorted_indices()


def _metis(structure: Sparse) -> Array:
    links, kind = structure - sparse.eye_array(structure.shape[0], dtype=np.int8), pymetis.zero_copy_dtype()
    graph = pymetis.CSRAdjacency(links.indptr.astype(kind), links.indices.astype(kind))
    return np.asarray(pymetis.nested_dissection(graph)[0], np.int64)


def _rows(sizes: list[int]) -> Iterator[list[str]]:
    nested_dissection(_structure("6 nearest", 5000))  # loads the kernels
    for n in sizes:
        for graph in ("6 nearest", "15 nearest", "Delaunay"):
            structure, seconds, flops = _structure(graph, n), [], []
            for ordering in (nested_dissection, _metis):
                start = time.process_time()
                order = ordering(structure)
                seconds.append(time.process_time() - start)
                flops.append(_supernodal._eliminate(structure, order).flops)
            ratios = (f"{ours / theirs:.2f}" for ours, theirs in (seconds, flops))
            yield [graph, f"{n:,}", f"{seconds[0]:.2f}", f"{flops[0] / 1e9:.1f}", *ratios]


if __name__ == "__main__":
    gc.options.threads = 1
    header = ["graph", "units", "CPU seconds", "Gflop", "time / METIS's", "flops / METIS's"]
    print_table(header, _rows([int(size) for size in sys.argv[1:]] or [100_000]))
