"""The registries of solvers and yardsticks."""

from collections.abc import Mapping
from typing import Any

from tasks.parts import Choice, Part, Registry
from tasks.solvers import alternating_projections as projections
from tasks.solvers import (
    amplitude_flow,
    cramer_rao,
    kaczmarz,
    message_passing,
    oracles,
    phaselamp,
    phaselift,
    phasemax,
    procedure_a,
    procedure_b,
    procedure_b_weighted,
    raar,
    refined,
    reweighted_amplitude_flow,
    truncated_wirtinger_flow,
    wirtinger_flow,
)

_ROUNDING = "Its descent rounds differently, which moves the error of a hard trial by up to 0.3%."

SOLVERS = Registry(
    "solver",
    {
        "procedure_a": procedure_a.procedure_a,
        "procedure_b": procedure_b.procedure_b,
        "procedure_b_weighted": procedure_b_weighted.procedure_b_weighted,
        "refined": Part(refined.refined, changes=refined.CHANGES),
        "alternating_projections": projections.alternating_projections,
        "alternating_projections_vertices": projections.alternating_projections_vertices,
        "wirtinger_flow": Part(wirtinger_flow.wirtinger_flow, changes=(_ROUNDING,)),
        "amplitude_flow": Part(amplitude_flow.amplitude_flow, changes=amplitude_flow.CHANGES),
        "phasemax": phasemax.phasemax,
        "phaselift": Part(phaselift.phaselift, changes=(_ROUNDING,)),
        "message_passing": message_passing.message_passing,
        "raar": raar.raar,
        "kaczmarz": kaczmarz.kaczmarz,
        "truncated_wirtinger_flow": truncated_wirtinger_flow.truncated_wirtinger_flow,
        "reweighted_amplitude_flow": reweighted_amplitude_flow.reweighted_amplitude_flow,
        "phaselamp": phaselamp.phaselamp,
    },
)


#: Each takes (design, signal, what it needs), and returns an estimate or a bound on the error.
YARDSTICKS = Registry(
    "yardstick",
    {
        "oracle_vertices": Part(oracles.oracle_vertices, needs="field"),
        "oracle_all": Part(oracles.oracle_all, needs="field"),
        "cramer_rao": Part(cramer_rao.cramer_rao, needs="variance"),
    },
)


def choose_solver(solver: str | Part, settings: Mapping[str, Any] | None = None) -> Choice:
    """A solver or yardstick by name, or a user's own, with those of `settings` that it has."""
    registry = YARDSTICKS if solver in YARDSTICKS else SOLVERS
    return registry.choice(solver, settings)
