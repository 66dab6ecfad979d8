"""The connection to the Dask scheduler that a study file names."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from emucal.errors import ProblemError


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """A client, whose closing leaves the cluster running."""
    try:
        from distributed import Client
    except ImportError:
        raise ProblemError("A 'scheduler' needs Dask: pip install 'emucal[dask]'.") from None
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise ProblemError(
            f"Cannot reach the Dask scheduler at {address!r} ({error}). Give the address that "
            "`dask scheduler` prints, like 'tcp://127.0.0.1:8786'."
        ) from None
    try:
        yield client
    finally:
        client.close()
