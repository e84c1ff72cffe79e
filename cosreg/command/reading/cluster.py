"""Parquet files as a Dask table, and the cluster that reads them."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from cosreg.models.basics.errors import InputError


def is_partitioned(source: str) -> bool:
    path = Path(source)
    return path.is_dir() or (not path.exists() and any(mark in source for mark in "*?["))


def _dask(module: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError('Several Parquet files need Dask: install "cosreg[dask]".') from None


def read_partitions(source: str) -> Any:
    reader = _dask("dask.dataframe").read_parquet
    try:
        table = reader(source)
        if len(table.columns):
            return table
    except (ValueError, OSError) as error:
        raise InputError(f"Cannot read {source} as Parquet: {str(error).splitlines()[0]}") from None
    raise InputError(f"There are no Parquet files in {source}.")


@contextmanager
def connected(scheduler: str | None) -> Iterator[None]:
    if scheduler is None:
        yield
        return
    try:
        client = _dask("distributed").Client(scheduler, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach the scheduler {scheduler}: {error}") from None
    with client:
        yield
