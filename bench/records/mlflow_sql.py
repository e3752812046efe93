"""Where MLflow's store is a database: what its client does slowly, or cannot do at all."""

import itertools
import math
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import sqlalchemy

from ...inputs import InputError
from .study import replacing
from .update import PLACING, Row

_LARGEST = sys.float_info.max
"""MLflow's stand-in for infinity."""
_CONNECT_SECONDS = 5
_ROWS_A_STATEMENT = 160
"""An older SQLite takes no more than 999 values."""
_METRIC_COLUMNS = "run_uuid", "key", "value", "timestamp", "step", "is_nan"
_metrics = sqlalchemy.table("metrics", *map(sqlalchemy.column, _METRIC_COLUMNS))
Record = tuple[Any, ...]
"""A row of one of MLflow's tables."""


def is_database(uri: str) -> bool:
    return uri.partition(":")[0].partition("+")[0] in ("sqlite", "postgresql", "mysql", "mssql")


def sqlite_uri(path: Path) -> str:
    """SQLAlchemy 2.1 reads a path with its special characters escaped, and 2.0 as it is."""
    uri = sqlalchemy.URL.create("sqlite", database=str(path)).render_as_string()
    if sqlalchemy.make_url(uri).database != str(path):
        raise InputError(
            f"this SQLAlchemy cannot open {path}: rename the folder, or upgrade to 2.1"
        )
    return uri


def create_sqlite(path: Path) -> None:
    """In one step, since MLflow cannot open a store whose making was interrupted."""
    from mlflow.store.db.utils import _initialize_tables

    with replacing(path) as draft:
        engine = sqlalchemy.create_engine(sqlalchemy.URL.create("sqlite", database=str(draft)))
        _initialize_tables(engine)
        engine.dispose()


def try_connecting(uri: str) -> None:
    """MLflow would try again for 100 seconds, even with a wrong password."""
    if not uri.startswith("sqlite"):
        patience = {} if uri.startswith("mssql") else {"connect_timeout": _CONNECT_SECONDS}
        engine = sqlalchemy.create_engine(uri, poolclass=sqlalchemy.NullPool, connect_args=patience)
        engine.connect().close()


class Database:
    def __init__(self, engine: sqlalchemy.Engine) -> None:
        self._engine, self._quote = engine, engine.dialect.identifier_preparer.quote

    def add_metrics(self, epochs: Mapping[str, list[Row]]) -> bool:
        """For each run's id, epochs that are in order and later than its own.

        It is one transaction, where MLflow's client takes ten times as long. If a run is deleted
        or has one of the epochs, it adds none and says so.
        """
        is_active = "SELECT 1 FROM runs WHERE run_uuid = ? AND lifecycle_stage = 'active'"
        outdated = f"DELETE FROM latest_metrics WHERE run_uuid = ? AND {self._quote('key')} IN "
        records = {run_id: _records(run_id, rows) for run_id, rows in epochs.items()}
        try:
            with self._engine.begin() as connection:
                if not all(self._execute(connection, is_active, [id]).all() for id in records):
                    return False
                latest: list[Record] = []
                for run_id, own in records.items():
                    newest = {record[1]: record for record in own}
                    self._execute(connection, outdated + _places(len(newest)), [run_id, *newest])
                    latest += newest.values()
                everything = list(itertools.chain(*records.values()))
                self._insert(connection, "metrics", _METRIC_COLUMNS, everything)
                self._insert(connection, "latest_metrics", _METRIC_COLUMNS, latest)
        except sqlalchemy.exc.IntegrityError:
            return False
        return True

    def describe(self, run_id: str, parameters: Mapping[str, str], tags: Mapping[str, str]) -> bool:
        """Add what the run lacks, or else nothing, and say which. MLflow's client takes ten times
        as long."""
        try:
            with self._engine.begin() as connection:
                for table, values in (("params", parameters), ("tags", tags)):
                    records = [(run_id, *item) for item in values.items()]
                    self._insert(connection, table, ("run_uuid", "key", "value"), records)
        except sqlalchemy.exc.DBAPIError:
            return False
        return True

    def _insert(
        self, connection: Any, table: str, columns: tuple[str, ...], records: list[Record]
    ) -> None:
        """Many rows to a statement. Singly, each would wait for Python's lock."""
        head = f"INSERT INTO {table} ({', '.join(map(self._quote, columns))}) VALUES "
        for start in range(0, len(records), _ROWS_A_STATEMENT):
            part = records[start : start + _ROWS_A_STATEMENT]
            places = ", ".join([_places(len(columns))] * len(part))
            self._execute(connection, head + places, itertools.chain(*part))

    def _execute(self, connection: Any, statement: str, values: Iterable[Any]) -> Any:
        mark = "?" if self._engine.dialect.paramstyle == "qmark" else "%s"
        return connection.exec_driver_sql(statement.replace("?", mark), tuple(values))

    def metrics(self, run_id: str) -> list[tuple[str, int, float]]:
        """Rows of name, step and value."""
        columns = _metrics.c
        query = sqlalchemy.select(columns.key, columns.step, columns.value, columns.is_nan)
        query = query.where(columns.run_uuid == run_id).order_by(columns.timestamp)
        with self._engine.connect() as connection:
            rows = connection.execute(query)
            return [(key, step, math.nan if is_nan else value) for key, step, value, is_nan in rows]

    def set_parameter(self, run_id: str, key: str, value: object) -> None:
        params = sqlalchemy.table("params", *map(sqlalchemy.column, ("run_uuid", "key", "value")))
        own = params.update().where(params.c.run_uuid == run_id, params.c.key == key)
        with self._engine.begin() as connection:
            connection.execute(own.values(value=str(value)))

    def move_artifacts(self, experiment_id: Any, location: str) -> None:
        """MLflow keeps artifact folders as absolute paths."""
        with self._engine.begin() as connection:
            for statement in (
                "UPDATE experiments SET artifact_location = :to",
                "UPDATE runs SET artifact_uri = :to || '/' || run_uuid || '/artifacts'",
            ):
                text = sqlalchemy.text(f"{statement} WHERE experiment_id = :id")
                connection.execute(text, {"to": location, "id": int(experiment_id)})


def _records(run_id: str, rows: list[Row]) -> list[Record]:
    """By name and then by epoch, which is the order of MLflow's indices."""
    names = sorted(set().union(*rows) - PLACING)
    timed = [(row, int(row["timestamp"]), int(row["epoch"])) for row in rows]
    return [
        (
            run_id,
            name,
            value if math.isfinite(value) else _stand_in(value),
            at,
            step,
            value != value,
        )
        for name in names
        for row, at, step in timed
        if (value := row.get(name)) is not None
    ]


def _stand_in(value: float) -> float:
    return 0.0 if math.isnan(value) else math.copysign(_LARGEST, value)


def _places(count: int) -> str:
    return f"({', '.join('?' * count)})"
