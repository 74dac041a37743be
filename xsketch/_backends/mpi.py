"""Vectors split by rows over an mpi4py communicator, on top of any backend.

Only small host arrays are sent, so MPI need not know of devices.
"""

import functools
import pickle
import sys
import time
import traceback
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .._types import Array, Host
from .generic import Backend, Product
from .space import Communicator

T = TypeVar("T")
# The largest tag that every MPI allows, and so the least likely to be the user's.
_FAILURE_TAG = 32767
# A rank that is out of memory waits this long for the others to be so too.
_GRACE_SECONDS = 5.0
# The seconds that a launcher gets to pass a message on, since an abort drops what is on its way.
_LAST_WORDS = 0.5


class MpiCommunicator(Communicator):
    def __init__(self, comm: Any) -> None:
        if hasattr(comm, "tompi4py"):
            comm = comm.tompi4py()
        if not hasattr(comm, "Allreduce"):
            raise TypeError(
                f"comm must be an mpi4py communicator such as MPI.COMM_WORLD, not "
                f"{type(comm).__name__}. The extra `mpi` installs mpi4py."
            )
        if comm.Is_inter():
            raise TypeError(
                "comm is an intercommunicator, whose reductions leave out the caller's own group; "
                "pass comm.Merge(), or the communicator of the ranks that share b."
            )
        self._comm = comm
        self.rank = comm.Get_rank()
        self.size = comm.Get_size()
        self._error: BaseException | None = None

    def sum(self, backend: Backend, local: Array) -> Array:
        return backend.upload(self.sum_host(backend.download(local)[0]))

    def sum_host(self, local: Host) -> Host:
        # A last entry counts the ranks that have failed, which saves a collective of its own.
        message = np.append(local, self._error is not None)
        total = np.empty_like(message)
        self._comm.Allreduce(message, total)
        if total[-1]:
            self.allgather(lambda: None)
        return total[:-1].reshape(local.shape)

    def allgather(self, task: Callable[[], T]) -> list[T]:
        outcome = self._outcome(task)
        return self._unwrap(list(enumerate(self._comm.allgather(outcome))))

    def on_root(self, task: Callable[..., T], *arguments: Any) -> T:
        outcome = self._outcome(lambda: task(*arguments)) if self.rank == 0 else None
        result: T = self._unwrap([(0, self._comm.bcast(outcome, root=0))])[0]
        return result

    def guarded(self, task: Callable[..., None], *arguments: Any) -> None:
        # A failed rank goes on calling A, whose halo exchange the others are waiting for.
        try:
            task(*arguments)
        except BaseException as error:
            self._error = self._error or error

    def guarding(self, product: Product) -> Product:
        return functools.partial(self.guarded, product)

    def release_others(self, error: MemoryError) -> None:
        """The others may be in any collective, or in A's own messages: only an abort ends those."""
        if self._have_all_failed():
            return
        traceback.print_exception(error)
        print(
            f"MPI rank {self.rank} is out of memory, and the others would wait for it for ever. "
            "Use more ranks or nodes, or lower max_vectors. Aborting.",
            file=sys.stderr,
            flush=True,
        )
        time.sleep(_LAST_WORDS)
        self._comm.Abort(1)

    def _have_all_failed(self) -> bool:
        others = [rank for rank in range(self.size) if rank != self.rank]
        notes = [self._comm.isend(None, rank, _FAILURE_TAG) for rank in others]
        notes += [self._comm.irecv(None, rank, _FAILURE_TAG) for rank in others]
        deadline = time.monotonic() + _GRACE_SECONDS
        while not all(note.test()[0] for note in notes):
            if time.monotonic() > deadline:
                return False
            time.sleep(0.01)
        return True

    def _outcome(self, task: Callable[[], Any]) -> tuple[Any, BaseException | None]:
        values: list[Any] = []
        self.guarded(lambda: values.append(task()))
        return (None, _portable(self._error)) if self._error else (values[0], None)

    def _unwrap(self, outcomes: list[tuple[int, tuple[Any, BaseException | None]]]) -> list[Any]:
        own = self._error
        self._error = None
        for rank, (_, error) in outcomes:
            if error is not None:
                # All raise the first rank's error, since a caller may act on its type.
                if rank == self.rank and own is not None:
                    raise own
                error.add_note(f"Raised on MPI rank {rank}.")
                raise error from own
        return [value for _, (value, _) in outcomes]


def _portable(error: BaseException) -> BaseException:
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error
