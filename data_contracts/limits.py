"""Sizes beyond which input is refused at once. Each is far above the whole Human Mortality Database."""

from qxflow._errors import DataError

FILE_BYTES = 2 * 10**9
UNZIPPED_FILE_BYTES = 10**9
UNZIPPED_ARCHIVE_BYTES = 20 * 10**9
XTBML_BYTES = 20 * 10**6
FILES = 100_000
# Of national data, records and cells.
ROWS = 20_000_000
MEMBERS = 5_000_000
# Of a base table, a scale or a curve. An exported basis with many classes comes near it.
TABLE_ROWS = 5_000_000
FILE_CELLS = 120_000_000
SHEET_CELLS = 20_000_000
CELLS = 100_000_000
WINDOW_CELLS = 20_000_000
STUDY_BYTES = 10**6
PATH_YEARS = 50_000_000
# Of a life's rates, and in years of its age.
MOST_MULTIPLIER, MOST_RATING = 20, 40
OLDEST_AGE = 130


def require_within(size: int, limit: int, what: str, unit: str) -> None:
    if size > limit:
        raise DataError(f"{what} is {size:,} {unit}, above the limit of {limit:,}. Use a part of the data.")
