"""The Dask task. It travels by value, so it runs even where the project cannot be imported."""

from collections.abc import Callable
from typing import Any


def make_gate(identity: str) -> Callable[[bytes, bytes], bytes | tuple[str, str]]:
    """A task that returns a pickled outcome, or the worker's address and why it is unfit."""

    def gate(setup: Any, batch: Any) -> Any:
        import importlib.machinery
        import importlib.util
        import time

        from distributed import get_worker

        try:
            from campaign.worker.identity import IDENTITY, VERSION

            if identity == IDENTITY:
                from campaign.worker.sandbox import run_batch
        except Exception as error:
            problem = f"cannot import polarphase ({type(error).__name__}: {error})"
            for name in ("campaign", "tasks"):
                spec = importlib.util.find_spec(name)
                places = (spec and spec.submodule_search_locations) or []
                marker = {"campaign": "worker", "tasks": "solvers"}[name]
                if spec and not importlib.machinery.PathFinder.find_spec(marker, list(places)):
                    problem = f"has {spec.origin or name} shadowing polarphase's package {name}"
        else:
            problem = f"has a different version of polarphase ({VERSION}, {IDENTITY})"
            if identity == IDENTITY:
                if isinstance(answer := run_batch(identity, setup, batch), bytes):
                    return answer
                problem = answer
        time.sleep(0.2)  # So that an unfit worker does not draw every batch to itself.
        return get_worker().address, problem

    return gate
