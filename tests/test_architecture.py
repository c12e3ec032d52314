"""The code is as docs/architecture.md describes it."""

import ast
import re
import sys
import threading
from collections import Counter
from pathlib import Path

import pytest

import campaign
from tests.campaign.support import spec

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs" / "architecture.md").read_text("utf-8")
FIRST_SCREEN = PAGE.partition("## Words")[0]
NAMED = set(re.findall(r"`([A-Z]\w+)`", FIRST_SCREEN))


@pytest.fixture(scope="module")
def sources():
    return {
        path.relative_to(ROOT).as_posix(): path.read_text("utf-8")
        for package in ("tasks", "campaign", "analysis")
        for path in (ROOT / package).rglob("*.py")
        if "__pycache__" not in path.parts
    }


def class_names(sources):
    return [name for text in sources.values() for name in re.findall(r"(?m)^class (\w+)", text)]


def test_no_two_classes_share_a_name(sources):
    counts = Counter(name.lstrip("_") for name in class_names(sources))
    assert [name for name, count in counts.items() if count > 1] == []


def test_the_page_names_only_classes_that_exist_and_fits_a_screen(sources):
    assert NAMED - set(class_names(sources)) == set()
    assert len(FIRST_SCREEN.splitlines()) <= 35


def test_only_the_frames_know_their_kinds(sources):
    kinds = {name for name in class_names(sources) if name.endswith("Frame")} - {"Frame"}
    assert {"MatrixFrame", "MaskFrame"} <= kinds
    for path, text in sources.items():
        if not any(kind in text for kind in kinds):
            continue
        for node in ast.walk(ast.parse(text)):
            asks = isinstance(node, ast.Compare) or (
                isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance"
            )
            assert not (asks and kinds & set(re.findall(r"\w+", ast.unparse(node)))), path


@pytest.mark.drill
def test_the_page_names_every_class_that_a_trial_passes_through():
    from distributed import Client, LocalCluster

    met = set()
    our_files = (str(ROOT / "tasks"), str(ROOT / "campaign"), "<string>")

    def note_class(frame, event, argument):
        code = frame.f_code
        is_method = code.co_varnames[:1] in (("self",), ("cls",), ("_cls",))
        # The methods of dataclasses and named tuples are generated, and so have no file.
        is_ours = code.co_filename.startswith(our_files) and code.co_name != "__create_fn__"
        if event == "call" and is_method and is_ours:
            owner = frame.f_locals.get(code.co_varnames[0])
            cls = owner if isinstance(owner, type) else type(owner)
            if str(cls.__module__).partition(".")[0] in ("tasks", "campaign"):
                met.add(cls.__name__)

    # The worker is a thread here, and the replay shows what the sandbox does.
    threading.setprofile(note_class)
    sys.setprofile(note_class)
    try:
        addresses = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with (
            LocalCluster(
                n_workers=1, threads_per_worker=1, processes=False, **addresses
            ) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            campaign.run(spec(2, ["procedure_a"], M=8, sigma=0), "out.zarr", client)
        campaign.replay("out.zarr", trial=0)
    finally:
        sys.setprofile(None)
        threading.setprofile(None)
    assert {"Spec", "Sandbox", "Recipe", "Result", "Writer"} <= met
    only_in_a_replay = {"Replay", "StoredTrial"}
    assert {name for name in met if name[0] != "_"} - NAMED - only_in_a_replay == set()
