"""Where MLflow's store is a database: what its client does slowly, or cannot do at all."""

import itertools
import math
import operator
import sys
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
        self._engine = engine

    def add_metrics(self, run_id: str, metrics: list[tuple[str, float, int, int]]) -> bool:
        """Rows of name, value, time and step. If any is there already, adds none and says so."""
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
        # Many rows to a statement, in the index's order. Singly, each would wait for Python's lock.
        dialect = self._engine.dialect
        names = ", ".join(map(dialect.identifier_preparer.quote, _metrics.c.keys()))
        marks = ", ".join(["?" if dialect.paramstyle == "qmark" else "%s"] * len(_metrics.c))
        try:
            with self._engine.begin() as connection:
                for start in range(0, len(rows), _ROWS_A_STATEMENT):
                    part = rows[start : start + _ROWS_A_STATEMENT]
                    places = ", ".join([f"({marks})"] * len(part))
                    statement = f"INSERT INTO metrics ({names}) VALUES {places}"
                    connection.exec_driver_sql(statement, tuple(itertools.chain(*part)))
        except sqlalchemy.exc.IntegrityError:
            return False
        return True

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
        """MLflow keeps artifact folders as absolute paths. For a folder's own SQLite only."""
        with self._engine.begin() as connection:
            for statement in (
                "UPDATE experiments SET artifact_location = :to",
                "UPDATE runs SET artifact_uri = :to || '/' || run_uuid || '/artifacts'",
            ):
                text = sqlalchemy.text(f"{statement} WHERE experiment_id = :id")
                connection.execute(text, {"to": location, "id": experiment_id})


def _stand_in(value: float) -> float:
    return 0.0 if math.isnan(value) else math.copysign(_LARGEST, value)
