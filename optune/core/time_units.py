"""Units of time, as people spell them."""

from optune.core.errors import InputError

_SPELLINGS = {
    0.001: "ms msec millisecond milliseconds",
    1.0: "s sec secs second seconds",
    60.0: "min mins minute minutes",
    3600.0: "h hr hrs hour hours",
    86400.0: "d day days",
}
_SECONDS = {spelling: seconds for seconds, spellings in _SPELLINGS.items() for spelling in spellings.split()}
TIME_UNITS = tuple(spellings.split()[0] for spellings in _SPELLINGS.values())


def seconds_in(unit: str | None) -> float | None:
    """Return the length of a unit of time, if it is a known one."""
    return _SECONDS.get((unit or "").lower())


def time_ratio(old: str, new: str) -> float:
    """Return the factor that takes a time from the old unit to the new."""
    if old == new:
        return 1.0
    before, after = seconds_in(old), seconds_in(new)
    if before is None or after is None:
        raise InputError(
            f"Times in '{old}' cannot be converted to '{new}'. The known units are {', '.join(TIME_UNITS)}."
        )
    return before / after
