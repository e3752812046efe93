"""Where MLflow's store is a database: what its client does slowly, or cannot do at all."""

import itertools
import math
import operator
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import sqlalchemy

from ...inputs import InputError
from .study import replacing

_LARGEST = sys.float_info.max
"""MLflow's stand-in for infinity."""
_CONNECT_SECONDS = 5
_ROWS_A_STATEMENT = 160
"""An older SQLite takes no more than 999 values."""
_metrics = sqlalchemy.table(
    "metrics", *map(sqlalchemy.column, ("run_uuid", "key", "value", "timestamp", "step", "is_nan"))
)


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

    def add_metrics(self, run_id: str, metrics: list[tuple[str, float, int, int]]) -> bool:
        """Rows of name, value, time and step, in order of time, and later than the run's own.

        It is one transaction, where MLflow's client takes ten times as long. If the run is deleted
        or has one of the rows, it adds none and says so.
        """
        rows = [
            (
                run_id,
                key,
                value if math.isfinite(value) else _stand_in(value),
                *when,
                value != value,
            )
            for key, value, *when in sorted(metrics, key=operator.itemgetter(0))
        ]
        newest = {row[1]: row for row in rows}
        is_active = "SELECT 1 FROM runs WHERE run_uuid = ? AND lifecycle_stage = 'active'"
        names = ", ".join("?" * len(newest))
        outdated = (
            f"DELETE FROM latest_metrics WHERE run_uuid = ? AND {self._quote('key')} IN ({names})"
        )
        try:
            with self._engine.begin() as connection:
                if not self._execute(connection, is_active, [run_id]).all():
                    return False
                self._insert(connection, "metrics", rows)
                self._execute(connection, outdated, [run_id, *newest])
                self._insert(connection, "latest_metrics", list(newest.values()))
        except sqlalchemy.exc.IntegrityError:
            return False
        return True

    def _insert(self, connection: Any, table: str, rows: list[tuple[Any, ...]]) -> None:
        """Many rows to a statement. Singly, each would wait for Python's lock."""
        names, marks = (
            ", ".join(map(self._quote, _metrics.c.keys())),
            ", ".join("?" * len(_metrics.c)),
        )
        for start in range(0, len(rows), _ROWS_A_STATEMENT):
            part = rows[start : start + _ROWS_A_STATEMENT]
            places = ", ".join([f"({marks})"] * len(part))
            self._execute(
                connection, f"INSERT INTO {table} ({names}) VALUES {places}", itertools.chain(*part)
            )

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


def _stand_in(value: float) -> float:
    return 0.0 if math.isnan(value) else math.copysign(_LARGEST, value)
