"""Compiled graph algorithms of the dissection. Each works on one part of a graph, given by its n ``members``.

The graph is symmetric and links every vertex to itself. ``marks`` has an element for each vertex of the whole
graph. A part's only neighbors outside it belong to separators and keep the mark SEPARATOR, so kernels can
work on several parts at once. Arrays are int32 unless said, and allocated by the caller.
"""

from __future__ import annotations

from geochoice._typing import Array
from geochoice.linalg.jit import count_bits, kernel, pointer, shift

LEFT = -1
RIGHT = -2
SEPARATOR = -3
_NONE = -1
_FAR = 1 << 30
_VERTEX_BITS = 16  # of a score in ``order_by_fill``


@kernel
def count_steps(
    n: int, indptr: Array, indices: Array, members: Array, marks: Array, root: int, hub: int, work: Array
) -> int:
    """Mark each member with its number of steps from ``root``, and return how many were reached.

    A vertex with more than ``hub`` links is passed only when there is no other way on, since its links would
    make distant places look close. ``work`` is 2n.
    """
    start = pointer(indptr)
    index = pointer(indices)
    member = pointer(members)
    steps = pointer(marks)
    queue = pointer(work)
    hubs = shift(queue, n)
    for i in range(n):
        steps[member[i]] = _NONE
    queue[0] = root
    steps[root] = 0
    head = 0
    tail = 1
    hubs_head = 0
    hubs_tail = 0
    while head < tail or hubs_head < hubs_tail:
        if head < tail:
            v = queue[head]
            head += 1
            if start[v + 1] - start[v] > hub:
                hubs[hubs_tail] = v
                hubs_tail += 1
                continue
        else:
            v = hubs[hubs_head]
            hubs_head += 1
        for e in range(start[v], start[v + 1]):
            w = index[e]
            if steps[w] == _NONE:
                steps[w] = steps[v] + 1
                queue[tail] = w
                tail += 1
    return tail


@kernel
def find_borders(n: int, indptr: Array, indices: Array, members: Array, marks: Array, borders: Array) -> None:
    """Each bit of a mark is set on the right of one trial cut. Give each member the bits of the cuts that
    it is left of while a neighbor is not. Negative marks count as no side."""
    start = pointer(indptr)
    index = pointer(indices)
    member = pointer(members)
    sides = pointer(marks)
    border = pointer(borders)
    for i in range(n):
        v = member[i]
        around = 0
        for e in range(start[v], start[v + 1]):
            around |= sides[index[e]] if sides[index[e]] > 0 else 0
        border[i] = around & ~sides[v]


@kernel
def cut_band(n: int, indptr: Array, indices: Array, members: Array, marks: Array, work: Array) -> None:
    """Mark as SEPARATOR the fewest members that part the vertices marked LEFT from those marked RIGHT, and
    mark the other members with their side. ``work`` is 7n + 2 and the members' number of links.

    They are as many as there are disjoint paths from left to right (Menger), which are found by pushing and
    relabeling. Each vertex has a token and a seat for one. The tokens of vertices beside the left are loose
    and their seats closed; the others sit at home. A loose token takes the neighboring seat that is nearest
    to the right, which sets that seat's token loose, until the token of a vertex beside the right is loose.
    """
    start = pointer(indptr)
    index = pointer(indices)
    member = pointer(members)
    mark = pointer(marks)
    sitter = pointer(work)
    seat = shift(sitter, n)
    distance = shift(sitter, 2 * n)
    loose = shift(sitter, 3 * n)
    queue = shift(sitter, 4 * n)
    beside_right = shift(sitter, 5 * n)
    first = shift(sitter, 6 * n)
    link = shift(first, n + 1)
    for i in range(n):
        mark[member[i]] = i
    links = waiting = first[0] = 0
    for i in range(n):
        beside_left = beside_right[i] = False
        for e in range(start[member[i]], start[member[i] + 1]):
            j = link[links] = mark[index[e]]
            links += j >= 0
            beside_left |= j == LEFT
            beside_right[i] |= j == RIGHT
        first[i + 1] = links
        sitter[i] = seat[i] = _NONE if beside_left else i
        if beside_left and not beside_right[i]:
            loose[waiting] = i
            waiting += 1
    head = 0
    while True:
        # The exact number of moves from each seat to the right. Between these searches it is a lower bound.
        reached = 0
        for i in range(n):
            distance[i] = _FAR
            if sitter[i] != _NONE and beside_right[sitter[i]]:
                distance[i] = 0
                queue[reached] = i
                reached += 1
        searched = 0
        while searched < reached:
            i = queue[searched]
            searched += 1
            for e in range(first[i], first[i + 1]):
                j = seat[link[e]]
                if j != _NONE and distance[j] == _FAR:
                    distance[j] = distance[i] + 1
                    queue[reached] = j
                    reached += 1
        moves = 0
        while waiting and moves <= reached:
            token = loose[head % n]
            head += 1
            waiting -= 1
            best = 0
            nearest = _FAR
            second = _FAR
            for e in range(first[token], first[token + 1]):
                d = distance[link[e]]
                if d < nearest:
                    best = link[e]
                    second = nearest
                    nearest = d
                elif d < second:
                    second = d
            if nearest < _FAR:
                moves += 1
                evicted = sitter[best]
                sitter[best] = token
                seat[token] = best
                seat[evicted] = _NONE
                distance[best] = second + 1
                if not beside_right[evicted]:
                    loose[(head + waiting) % n] = evicted
                    waiting += 1
        if not moves:
            break
    # The right is the seats that still lead there, and the separator is what borders on it.
    for i in range(n):
        mark[member[i]] = SEPARATOR if beside_right[i] else LEFT
    for q in range(reached):
        for e in range(first[queue[q]], first[queue[q] + 1]):
            mark[member[link[e]]] = SEPARATOR
    for q in range(reached):
        mark[member[queue[q]]] = RIGHT


@kernel
def order_by_fill(
    n: int, indptr: Array, indices: Array, members: Array, words: int, bits: Array, ordered: Array
) -> None:
    """Put the members in ``ordered``, each time the one whose elimination adds the fewest links.

    Here the graph holds only the members' rows, with the members numbered first and their neighbors outside
    after them. Each row is kept as ``words`` words of bits. The new links are estimated as the pairs of a
    vertex's neighbors less those in the last clique that it joined. ``bits`` is int64 and zeroed:
    (n + 2) words + n.
    """
    start = pointer(indptr)
    index = pointer(indices)
    member = pointer(members)
    order = pointer(ordered)
    rows = pointer(bits)
    gone = shift(rows, n * words)
    going = shift(rows, (n + 1) * words)
    score = shift(rows, (n + 2) * words)
    for i in range(n):
        for e in range(start[i], start[i + 1]):
            rows[i * words + (index[e] >> 6)] |= 1 << (index[e] & 63)
        degree = start[i + 1] - start[i]
        score[i] = degree * degree << _VERTEX_BITS | i  # so that the least score also names its vertex
    done = 0
    while done < n:
        least = score[0]
        for i in range(n):
            least = score[i] if score[i] < least else least
        clique = shift(rows, (least & ((1 << _VERTEX_BITS) - 1)) * words)
        size = 0
        for k in range(words):
            gone[k] |= going[k]
            clique[k] &= ~gone[k]
            size += count_bits(clique[k])
        for k in range((n + 63) >> 6):
            word = clique[k]
            while word:
                bit = word & -word
                word ^= bit
                i = 64 * k + count_bits(bit - 1)
                if i >= n:
                    break
                row = shift(rows, i * words)
                degree = 0
                for m in range(words):
                    row[m] = (row[m] | clique[m]) & ~gone[m]
                    degree += count_bits(row[m])
                if degree > size:
                    score[i] = (degree * degree - size * size) << _VERTEX_BITS | i
                else:  # the chosen vertex, or one with no neighbor beyond the clique, which goes with it
                    order[done] = member[i]
                    score[i] = 1 << 62
                    going[k] |= bit
                    done += 1
