"""What each reading task gets: a part of a large file, one file, or small ones of one shape."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from fcapm_dask.files.batches import ByteRange, text_bytes
from fcapm_dask.ticks.detect.plan import ReadPlan, shape_of

LEAST_PART_BYTES = 32 << 20
MOST_PART_BYTES = 1 << 30  # Ctrl-C waits for the parts being read
GROUP_BYTES, GROUP_FILES = 8 << 20, 128  # of small files that are read at one go


def task_groups(
    plans: dict[int, ReadPlan], workers: int
) -> Iterator[tuple[list[int], ByteRange | None]]:
    """The files of each task, by their keys in `plans`, and the part if it is only that."""
    alike = defaultdict(list)
    for index, plan in plans.items():
        if shape := shape_of(plan.reading):
            alike[shape, plan.stamping, plan.totals].append(index)
        else:
            yield from (([index], part) for part in _parts(plan, workers))
    for members in alike.values():
        most = min(GROUP_FILES, -(-len(members) // workers))
        group, size = [], 0
        for index in members:
            group.append(index)
            size += text_bytes(plans[index].reading.table.source)
            if size >= GROUP_BYTES or len(group) == most or index == members[-1]:
                parts = _parts(plans[index], workers) if len(group) == 1 else [None]
                yield from ((group, part) for part in parts)
                group, size = [], 0


def _parts(plan: ReadPlan, workers: int) -> Sequence[ByteRange | None]:
    size = plan.reading.table.source.size
    rounds = -(-size // (workers * MOST_PART_BYTES))
    count = min(workers * rounds, size // LEAST_PART_BYTES)
    # Bars stay together, so that a repeat is known wherever it stands.
    if count < 2 or not plan.reading.table.splittable or plan.stamping.step or plan.borrowed:
        return [None]
    return [(size * index // count, size * (index + 1) // count) for index in range(count)]
