"""The result code of a solve, which can leave a jitted function where an exception cannot."""

import enum

import jax.numpy as jnp

from tajax.engine.arrays import Array


class Status(enum.IntEnum):
    OK = 0
    NOT_CONVERGED = 1
    SINGULAR = 2
    NOT_FINITE = 3
    RAISED = 4

    @property
    def message(self) -> str:
        return {
            Status.OK: "solved",
            Status.NOT_CONVERGED: "the solver did not converge",
            Status.SINGULAR: "the equations were singular",
            Status.NOT_FINITE: "the value was NaN or infinite",
            Status.RAISED: "the function raised an error",
        }[self]


def failing(where: Array | bool, status: Status, otherwise: Array | int = Status.OK.value) -> Array:
    """An array of codes: `status` in the lanes marked by `where`."""
    return jnp.where(where, status.value, otherwise).astype(jnp.int8)
