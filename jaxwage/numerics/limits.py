"""The limits and thresholds that hold in every family. docs/data.md lists them for users."""

from jaxwage.errors import check_count, check_limit

MOST_DRAWS = 20_000_000
MOST_EVENTS = 5_000
FEW_CLUSTERS = 30
"""With fewer, clustered errors tend to be too small."""


def check_draws(draws: int, *, least: int = 1, argument: str = "draws") -> None:
    """Refuse anything but a workable number of draws. Families also limit draws times sizes."""
    check_count(argument, draws, least=least)
    check_limit(argument, draws, MOST_DRAWS, "A few thousand are usually enough.")
