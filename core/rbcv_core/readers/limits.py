"""How much an untrusted file may ask of the reader."""

from rbcv_core.errors import QueryError

MAX_BYTES = 8 * 2**20
MAX_ROWS = 200_000
MAX_CELLS = 2_000_000
MAX_COLUMNS = 1_000
MAX_UNPACKED_BYTES = 32 * 2**20
MAX_STYLE_BYTES = 2 * 2**20
MAX_SHEETS = 100
HEAD_ROWS = 200  # searched for the header and the separator


def refusal(message: str) -> QueryError:
    return QueryError(message, field="file")


def check_count(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise refusal(f"the file has more than {limit:,} {what}, which is the limit. Remove some, or split the file")
