"""A variant of a sampler: some of its functions or constants, replaced for a time."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import NamedTuple
from unittest import mock


class Variant(NamedTuple):
    """A sampler without one of its parts, and the targets that show what that part buys."""

    label: str
    targets: list[str]
    changes: dict[str, object]  # new values for names in the sampler, or for fields of Config
    n: int | None = None  # if the usual one would not show it
    search: int = 20_000  # evaluations that the package may make, besides three for each draw


@contextmanager
def replaced(changes: dict[str, object], owners: Sequence[object]) -> Iterator[None]:
    """Replace each name in every one of these modules or classes that has it."""
    with ExitStack() as patches:
        for name, value in changes.items():
            holders = [owner for owner in owners if hasattr(owner, name)]
            if not holders:
                raise LookupError(f"The sampler has no {name} to replace.")
            for owner in holders:
                patches.enter_context(mock.patch.object(owner, name, value))
        yield
