"""Markdown tables, printed a row at a time."""

import sys
from collections.abc import Iterable
from itertools import chain, repeat

WIDTH = 12  # of a column, unless a table gives its own


def print_row(*cells: object, widths: Iterable[int] = ()) -> None:
    from tqdm import tqdm

    padded = (str(cell).ljust(width) for cell, width in zip(cells, chain(widths, repeat(WIDTH))))
    tqdm.write("| " + " | ".join(padded) + " |")
    sys.stdout.flush()


def print_head(*cells: str) -> list[int]:
    """Print the headings, and return the widths of their columns."""
    print_row(*cells)
    widths = [max(WIDTH, len(cell)) for cell in cells]
    print_row(*("-" * width for width in widths))
    return widths
