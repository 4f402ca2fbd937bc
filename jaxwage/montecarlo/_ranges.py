"""Sets of replications, as half-open ranges."""

import re
from collections.abc import Iterable, Sequence

from jaxwage.errors import InputError

Range = tuple[int, int]


def gaps(wanted: Range, covered: Iterable[Range]) -> list[Range]:
    """The parts of `wanted` that lie in none of the `covered` ranges."""
    position, end = wanted
    found = []
    for start, stop in sorted(covered):
        if position < min(start, end):
            found.append((position, min(start, end)))
        position = max(position, stop)
    return [*found, (position, end)] if position < end else found


def outermost(covered: Sequence[Range], position: int, count: int, *, last: bool) -> Range | None:
    """The range that holds the first or `last` so many covered replications from `position` on."""
    end = max((stop for _, stop in covered), default=0)
    present = gaps((position, end), gaps((position, end), covered))
    if not present:
        return None
    for start, stop in reversed(present) if last else present:
        if (count := count - (stop - start)) <= 0:
            return (start - count, end) if last else (present[0][0], stop + count)
    return present[0][0], end


def read_shard(shard: object) -> tuple[int, int]:
    """Shard I of N as (I mod N, N), so that job arrays may count from 0 or from 1."""
    if shard is None:
        return 0, 1
    text = "/".join(map(str, shard)) if isinstance(shard, tuple | list) else str(shard)
    match = re.fullmatch(r"(\d+)/(\d+)", text.strip())
    if not match or not 0 <= int(match[1]) <= int(match[2]) > 0:
        raise InputError(f"shard={shard!r} must be I/N with I from 1 to N, as in 3/8.")
    return int(match[1]) % int(match[2]), int(match[2])


def shard_range(shard: tuple[int, int], cell_id: str, replications: int, block: int) -> Range:
    """A shard's share of a cell, in whole blocks. The cell's id spreads the remainders."""
    index, count = shard
    part = (index + int(cell_id, 16)) % count
    blocks = -(-replications // block)
    start, stop = (min(blocks * k // count * block, replications) for k in (part, part + 1))
    return start, stop
