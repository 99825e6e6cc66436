"""Run a query, and give its rows as a Parquet file in memory, which is then read as any other file is."""

import os
import re
from pathlib import Path
from typing import Any
from urllib.parse import quote, quote_plus

import pyarrow as pa
import pyarrow.parquet as pq
import sqlalchemy
from sqlalchemy.engine import URL, Connection
from sqlalchemy.exc import ArgumentError, NoSuchModuleError

from qxflow._errors import DataError, PassingError, StudyError
from qxflow.data_contracts import limits

_BATCH_ROWS = 100_000
_AWAY = re.compile(r"refused|timed? ?out|starting up|shutting down|too many|unreachable|is locked", re.I)
_QUOTED = re.compile(r"""(?<!\w)(["'`«»„“])(?:([\w.]+)["'`«»“”])?|\(.*\)=""")
_SECRET = re.compile("pass|pwd|secret|token|key|odbc|credential", re.I)


def query_as_parquet(sql: str, variable: str, name: str, most_rows: int) -> bytes:
    """Run a query on the database whose URL is in that environment variable. `name` is for messages."""
    url = _url_in(variable)
    try:
        engine = sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool)
    except (ImportError, NoSuchModuleError, ArgumentError) as error:
        missing = f" ({error.name})" if isinstance(error, ImportError) and error.name else ""
        raise StudyError(
            f"{name}: the driver for {url.drivername}{missing} is not installed. For PostgreSQL, install the "
            'extra "postgres" and start the URL with postgresql+psycopg://.'
        ) from None
    try:
        connection = engine.connect()
    except Exception as error:  # each driver has its own
        cause = _without_login(_first_line(error), url)
        kind = PassingError if _AWAY.search(cause) else StudyError
        raise kind(f"{name}: cannot connect: {cause}. Check the URL in {variable}.") from None
    with connection:  # which rolls back whatever the query did
        table = _rows(connection, sql, name, most_rows)
    pq.write_table(table, sink := pa.BufferOutputStream())
    return sink.getvalue().to_pybytes()


def _url_in(variable: str) -> URL:
    example = "as in postgresql+psycopg://user:password@host/database"
    if not (written := os.environ.get(variable, "").strip()):
        raise StudyError(
            f"The environment variable {variable} is not set. Put the database's URL in it, {example}."
        )
    try:
        url = sqlalchemy.make_url(written)
    except (ArgumentError, ValueError):  # its text would hold the password
        url = None
    # The rest of a password with an @ in it would be taken for the host, and be named in a message.
    if url is None or (url.password and written.count("@") > 1 + (url.username or "").count("@")):
        raise StudyError(
            f"{variable} holds no database URL. Write it {example}, with %40 for any @ but the one before "
            "the host."
        )
    is_file = url.get_backend_name() == "sqlite" and url.database and "uri" not in url.query
    if is_file and not Path(str(url.database)).is_file():  # SQLite would make an empty one
        raise DataError(f"{variable} names the database {url.database}, which does not exist.")
    return url


def _rows(connection: Connection, sql: str, name: str, most_rows: int) -> pa.Table:
    try:
        if connection.dialect.name == "sqlite":
            connection.exec_driver_sql("PRAGMA query_only = ON")
        elif connection.dialect.name == "postgresql":
            connection.exec_driver_sql("SET TRANSACTION READ ONLY")
        # As written: a colon or a percent sign in the query marks no parameter.
        result = connection.exec_driver_sql(
            sql, execution_options={"no_parameters": True, "stream_results": True}
        )
        if not result.returns_rows:
            raise StudyError(f"{name} gives no table. Write a SELECT.")
        names, batches, count = list(result.keys()), [], 0
        while rows := result.fetchmany(_BATCH_ROWS):
            limits.require_within(count := count + len(rows), most_rows, name, "rows or more")
            limits.require_within(count * len(names), limits.FILE_CELLS, name, "cells or more")
            batches.append([_column(cells) for cells in zip(*rows, strict=True)])
    except sqlalchemy.exc.SQLAlchemyError as error:
        cause = _without_cells(_without_login(_first_line(error), connection.engine.url), sql)
        if getattr(error, "connection_invalidated", False) or _AWAY.search(cause):
            raise PassingError(f"{name} was broken off: {cause}. Try again.") from None
        raise DataError(f"{name} failed: {cause}. Try the query in the database's own tool.") from None
    if not batches:
        raise DataError(f"{name} gives no rows. Check its conditions.")
    if repeated := [column for place, column in enumerate(names) if column in names[:place]]:
        raise DataError(
            f"{name} gives two columns called {repeated[0]!r}. Leave one out, or rename it with AS."
        )
    return pa.table([_joined(parts) for parts in zip(*batches, strict=True)], names=names)


def _column(cells: tuple[Any, ...]) -> pa.Array:
    """Type a column. Mixed types, which SQLite allows, become text, as in a CSV file."""
    if len({type(cell) for cell in cells} - {type(None)}) == 1 or all(
        type(cell) in (int, float, type(None)) for cell in cells
    ):
        try:
            column = pa.array(cells)
        except (pa.ArrowException, TypeError, ValueError, OverflowError):
            pass
        else:
            if pa.types.is_decimal(column.type):
                return pa.array([None if cell is None else float(cell) for cell in cells], pa.float64())
            if not (isinstance(column.type, pa.BaseExtensionType) or pa.types.is_nested(column.type)):
                return column
    return pa.array([None if cell is None else str(cell) for cell in cells], pa.string())


def _joined(parts: tuple[pa.Array, ...]) -> pa.ChunkedArray:
    """Join a column's batches, whose types may differ where one holds only nulls or whole numbers."""
    types = {part.type for part in parts} - {pa.null()}
    if len(types) > 1:
        types = {pa.float64() if types == {pa.int64(), pa.float64()} else pa.string()}
    common = types.pop() if types else pa.string()
    return pa.chunked_array([part.cast(common, safe=False) for part in parts])


def _first_line(error: Exception) -> str:
    error = getattr(error, "orig", None) or error
    return (str(error).strip().splitlines() or [type(error).__name__])[0].rstrip(".")


def _without_login(text: str, url: URL) -> str:
    in_query = (
        value for key, values in url.normalized_query.items() if _SECRET.search(key) for value in values
    )
    for secret in sorted({str(url.password or ""), *in_query} - {""}, key=len, reverse=True):
        for spelling in (secret, quote(secret, safe=""), quote_plus(secret)):
            text = text.replace(spelling, "***")
    return text


def _without_cells(text: str, sql: str) -> str:
    """End a message where it quotes anything but a word of the query, as that may be a member's."""
    words = set(re.findall(r"[\w.]+", sql.lower())) | set(re.findall(r"\w+", sql.lower()))
    foreign = (quoted for quoted in _QUOTED.finditer(text) if (quoted[2] or "").lower() not in words)
    return next((f"{text[: quoted.start()]}(not shown)" for quoted in foreign), text)
