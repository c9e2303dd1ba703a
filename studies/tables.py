"""Markdown tables, printed a row at a time."""

import sys


def print_row(*cells: object) -> None:
    from tqdm import tqdm

    tqdm.write("| " + " | ".join(f"{cell!s:12}" for cell in cells) + " |")
    sys.stdout.flush()


def print_head(*cells: str) -> None:
    print_row(*cells)
    print_row(*["-" * 12] * len(cells))
