"""CROWN's backward pass for 16 neurons at a time, which visits only their receptive field.

`proof/compiled_crown.py` sets it up, and bounds its rounding. Each input and neuron has a slot, source by source.
"""

from typing import Any, NamedTuple

from nnverify.kernels.compiler import double_kernel, helper
from nnverify.kernels.lanes import (
    LANES,
    IndexTable,
    Indices,
    Reals,
    RealTable,
    Rows,
    indices_at,
    lane_sum,
    larger,
    numbers_at,
    rows_of,
    zero_lanes,
)
from nnverify.kernels.products import COLUMNS, ROWS, WEIGHTS, add_group

# The columns of `Graph.lines`. A coefficient a becomes g = a times the slope on its side, and the bound grows by
# g times the bias, |g| times the slack, and for a positive a by a times the lift.
ABOVE, BELOW, LIFT, BIAS, SLACK, CENTRE = range(6)
# The sums of a pass. The last two are for a ball: the inputs' squared coefficients, and their value at its centre.
SIGNED, POSITIVE, ON_BOX, OF_BOX, SQUARES, AT_CENTRE = range(6)
_DEAD, _UNSEEN, _SEEN = 0, 1, 2


class Graph(NamedTuple):
    products: IndexTable  # their members' slots count from the start of their layer or their source
    links: IndexTable  # per product: its layer, its source, and the address of each row's group
    starts: Indices  # the first slot of each source, and the number of all
    lines: RealTable  # a row for each slot. An input has the box's middle as its bias, and its half width as its slack.


class CrownScratch(NamedTuple):
    """The table is zero between passes, and each mark is 1, or 0 for a neuron that is always off."""

    table: Rows
    marks: Indices
    seen: Indices  # per source, from its first slot on: the slots that have a coefficient
    counts: Indices  # how many those are
    last_visits: Indices  # per group, the last time that it was applied
    members: Indices  # four lists of equal length, for the slots and offsets of one group


@helper
def _pull_seen(graph: Graph, room: CrownScratch, k: int, visit: int) -> None:
    """Apply the transpose of product k, for those of its groups in which a row has a coefficient."""
    table, products, source = rows_of(room.table, 0), graph.products, graph.links[k, 1]
    own_source, groups, length = graph.links[k, 0] + 1, indices_at(graph.links[k, 2]), len(room.members) // 4
    first, base, members = graph.starts[own_source], graph.starts[source], room.members
    weights = numbers_at(products[k, WEIGHTS], table)
    lists = members, members[length:], members[2 * length :], members[3 * length :]
    for place in range(first, first + room.counts[own_source]):
        group = groups[room.seen[place] - first]
        if room.last_visits[group] == visit:
            continue
        room.last_visits[group] = visit
        starts, slots = indices_at(products[k, ROWS]), indices_at(products[k, ROWS + 1])
        rows = 0
        for member in range(starts[group], starts[group + 1]):
            slot = first + slots[member]
            lists[0][rows], lists[1][rows] = slot, indices_at(products[k, ROWS + 2])[member]
            rows += room.marks[slot] == _SEEN
        starts, slots = indices_at(products[k, COLUMNS]), indices_at(products[k, COLUMNS + 1])
        columns = 0
        for member in range(starts[group], starts[group + 1]):
            slot = base + slots[member]
            lists[2][columns], lists[3][columns] = slot, indices_at(products[k, COLUMNS + 2])[member]
            columns += room.marks[slot] != _DEAD
            if room.marks[slot] == _UNSEEN:
                room.marks[slot], room.seen[base + room.counts[source]] = _SEEN, slot
                room.counts[source] += 1
        to, by = _pointers(lists[2], lists[3]), _pointers(lists[0], lists[1])
        add_group(table, weights, to, 0, columns, by, 0, rows)


@helper
def _pointers(slots: Any, offsets: Any) -> Any:
    return indices_at(slots.ctypes.data), indices_at(offsets.ctypes.data)


@helper
def _through_lines(graph: Graph, room: CrownScratch, source: int, sums: Any) -> None:
    """Turn the coefficients of a layer's activations into those of its z, and forget the slots that are zero."""
    table, lines, first = rows_of(room.table, 0), graph.lines, graph.starts[source]
    signed, positive, end = sums[SIGNED], sums[POSITIVE], first
    for place in range(first, first + room.counts[source]):
        slot = room.seen[place]
        above = larger(table[slot], 0)
        table[slot] = on_input = above * lines[slot, ABOVE] + (table[slot] - above) * lines[slot, BELOW]
        size = larger(on_input, -on_input)
        signed += on_input * lines[slot, BIAS]
        positive += above * lines[slot, LIFT] + size * lines[slot, SLACK]
        if lane_sum(size) == 0:
            room.marks[slot] = _UNSEEN
        else:
            room.seen[end] = slot
            end += 1
    sums[SIGNED], sums[POSITIVE], room.counts[source] = signed, positive, end - first


@double_kernel
def crown_sums(graph: Graph, room: CrownScratch, neurons: Indices, signs: Reals, found: Rows) -> None:
    """Bound each sign times the z of its neuron, which is in the last layer. `found` gets a block of sums for each 16.

    The lines of that layer must have the slope 1, and no lift.
    """
    table, top, lines = rows_of(room.table, 0), len(graph.starts) - 2, graph.lines
    for block in range(len(found)):
        sums, k = rows_of(found, block * found.shape[1]), len(graph.links) - 1
        for item in range(block * LANES, min((block + 1) * LANES, len(neurons))):
            slot = graph.starts[top] + neurons[item]
            room.table[0, slot, item % LANES] = signs[item]
            if room.marks[slot] != _SEEN:
                room.marks[slot], room.seen[graph.starts[top] + room.counts[top]] = _SEEN, slot
                room.counts[top] += 1
        for source in range(top, -1, -1):
            if source:
                _through_lines(graph, room, source, sums)
            while k >= 0 and graph.links[k, 0] + 1 == source:
                _pull_seen(graph, room, k, block * len(graph.links) + k + 1)
                k -= 1
            for place in range(graph.starts[source], graph.starts[source] + room.counts[source]):
                slot = room.seen[place]
                if not source:
                    on_input = table[slot]
                    sums[ON_BOX] += on_input * lines[slot, BIAS]
                    sums[OF_BOX] += larger(on_input, -on_input) * lines[slot, SLACK]
                    sums[SQUARES] += on_input * on_input
                    sums[AT_CENTRE] += on_input * lines[slot, CENTRE]
                table[slot], room.marks[slot] = zero_lanes(table), _UNSEEN
            room.counts[source] = 0
