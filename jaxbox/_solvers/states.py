"""The `state` of an earlier result, as a solve can take it."""

import dataclasses

from jaxbox._core import arrays
from jaxbox._driver.solve import Options, Solve
from jaxbox._formats.migration import migrated

_COMPLAINT = (
    "`state` must be the `state` of an earlier result with the same `method` and an `x0` of "
    "the same shapes and dtypes"
)


def resumable(solve: Solve, options: Options) -> Options:
    """With any `state` in today's format, and with the history that this call asks for."""
    if options.state is None:
        return options
    fresh = solve.fresh_state(options)
    run = arrays.foreign(lambda: migrated(options.state, fresh, _COMPLAINT))
    capacities = {len(r.history.num_steps) if r.history else 0 for r in (run, fresh)}
    run = run if len(capacities) == 1 else run._replace(history=fresh.history)
    return dataclasses.replace(options, state=run)
