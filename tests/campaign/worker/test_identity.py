import json
from pathlib import Path

from campaign.worker.identity import hashed_files
from tests.campaign.support import spec

ROOT = Path(__file__).parents[3].resolve()


def test_all_of_our_source_that_a_sandbox_imports_is_hashed(run, folder):
    Path("mine.py").write_text(
        "import json, pathlib, sys\n"
        "import campaign.worker.sandbox\n"  # So that what its worker imports is there too.
        "import tasks\n"
        "def solve(design, intensities):\n"
        "    estimate = tasks.retrieve(design, intensities)\n"
        "    files = [vars(module).get('__file__') for module in list(sys.modules.values())]\n"
        f"    pathlib.Path({str(folder / 'files.json')!r}).write_text(json.dumps(files))\n"
        "    return estimate\n"
    )
    assert run(spec(1, ["mine.py:solve"], M=4))["status"].item() == 1
    loaded = {Path(file).resolve() for file in json.loads(Path("files.json").read_text()) if file}
    places = [ROOT / name for name in ("tasks", "campaign", "analysis", "_polarphase_shadowing.py")]
    ours = {file for file in loaded if any(map(file.is_relative_to, places))}
    assert ROOT / "campaign" / "spec" / "parts.py" in ours
    assert ours - {file.resolve() for file in hashed_files()} == set()


def test_the_kernels_cache_is_not_hashed():
    assert [file for file in hashed_files() if "__pycache__" in file.parts] == []
