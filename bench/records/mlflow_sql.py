"""What MLflow's client has no call for, where its store is a database.

Everything else is written and read through that client.
"""

from pathlib import Path
from typing import Self

import sqlalchemy

from ...common.inputs import InputError

_CONNECT_SECONDS = 5


def is_database(uri: str) -> bool:
    """Returns whether a tracking URI names a database, and not a server."""
    dialect = uri.partition(":")[0].partition("+")[0]
    return dialect in ("sqlite", "postgresql", "mysql", "mssql")


def sqlite_uri(path: Path) -> str:
    """Returns the URI of an SQLite file. Only SQLAlchemy 2.1 can escape a ? in its path."""
    uri = sqlalchemy.URL.create("sqlite", database=str(path)).render_as_string()
    if sqlalchemy.make_url(uri).database != str(path):
        raise InputError(
            f"this SQLAlchemy cannot open {path}: rename the folder, or upgrade to 2.1"
        )
    return uri


class Database:
    """The database behind an MLflow store."""

    def __init__(self, engine: sqlalchemy.Engine) -> None:
        self._engine = engine

    @classmethod
    def connect(cls, uri: str) -> Self:
        """Connects, or raises at once. MLflow would try even a wrong password for 100 seconds."""
        has_timeout = uri.startswith(("postgresql", "mysql"))
        options = {"connect_timeout": _CONNECT_SECONDS} if has_timeout else {}
        engine = sqlalchemy.create_engine(uri, poolclass=sqlalchemy.NullPool, connect_args=options)
        engine.connect().close()
        return cls(engine)

    def set_parameter(self, run_id: str, key: str, value: object) -> None:
        """Changes a parameter that the run has already."""
        params = _table("params", "run_uuid", "key", "value")
        update = params.update().where(params.c.run_uuid == run_id, params.c.key == key)
        with self._engine.begin() as connection:
            connection.execute(update.values(value=str(value)))

    def move_artifacts(self, experiment_id: str, location: str) -> None:
        """Points an experiment and its runs at their folder. MLflow keeps absolute paths."""
        experiments = _table("experiments", "experiment_id", "artifact_location")
        runs = _table("runs", "experiment_id", "run_uuid", "artifact_uri")
        # This is an expression and not SQL, since each database has its own way to join texts.
        of_run = sqlalchemy.literal(f"{location}/").concat(runs.c.run_uuid).concat("/artifacts")
        changes = (experiments, {"artifact_location": location}), (runs, {"artifact_uri": of_run})
        with self._engine.begin() as connection:
            for table, values in changes:
                is_ours = table.c.experiment_id == int(experiment_id)
                connection.execute(table.update().where(is_ours).values(values))


def _table(name: str, *columns: str) -> sqlalchemy.TableClause:
    return sqlalchemy.table(name, *map(sqlalchemy.column, columns))
