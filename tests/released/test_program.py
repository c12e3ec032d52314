"""A program written against a release gives its numbers, from the files that it saved."""

import functools
import json
import runpy
from pathlib import Path

import numpy as np
import pytest

import campaign
import tasks
from campaign.spec.own import from_function
from tests.released.archives import unpack
from tests.released.record import hashes


@pytest.fixture(params=["25e89e4"])
def program(request):
    unpack(request.param)
    return runpy.run_path("program.py")


def recorded(title):
    return json.loads(Path("program.json").read_text())[title]


def test_its_numbers(program):
    today = program["numbers"]()
    for name, then in recorded("numbers").items():
        np.testing.assert_allclose(today[name], then, rtol=1e-4, err_msg=name)


def test_its_seeds_still_draw_the_designs_that_it_saved(program):
    for name, drawn in program["designs"]().items():
        saved = tasks.load_design(name)
        np.testing.assert_array_equal(drawn.edges, saved.edges)
        np.testing.assert_allclose(drawn.vectors, saved.vectors, atol=1e-12)


def test_a_store_still_knows_functions_that_refer_to_our_objects(program):
    """Their hashes take in the names of our classes and functions, and a design's fields."""
    assert hashes(program) == recorded("hashes")


def test_a_store_still_knows_a_function_that_refers_to_a_spec():
    """The hash is the one that release 25e89e4 gave."""
    spec = campaign.Spec(trials=2, solvers=["refined"], grid={"M": [4, 6], "r": 3, "c": 6})
    function = functools.partial(tasks.retrieve, spec=spec)
    assert from_function(function).hash[:16] == "6de38fd38648c839"
