from pathlib import Path

import numpy as np
import pytest

from tasks.files.series import is_series, numbered_files, read_series


def folder_of(*names):
    Path("run").mkdir()
    for k, name in enumerate(names):
        Path("run", name).write_text(f"{k}.0,1.0\n2.0,3.0\n")
    return Path("run")


def test_files_are_stacked_by_their_numbers_and_others_are_left_alone():
    names = [f"may12_shot{k}_{99 - k}ms.csv" for k in range(12)]
    folder = folder_of(*names, "dark.csv", "._may12_shot0_99ms.csv", "log1.xml", "log2.xml")
    for path in (folder, folder / "may*"):
        assert is_series(path)
        assert read_series(numbered_files(path), None)[:, 0, 0].tolist() == list(range(12))


@pytest.mark.parametrize(
    ("names", "fault"),
    [
        (["dark.csv"], "no numbered files"),
        (["z-2.csv", "z-1.csv", "z0.csv", "z1.csv"], r"several ways: z-\*.csv, z\*.csv"),
        (["z0.25.csv", "z0.5.csv", "z1.0.csv"], "order is not known"),
        (["z1.csv", "z01.csv"], "order is not known"),
    ],
)
def test_an_order_that_is_not_plain_is_refused(names, fault):
    with pytest.raises(ValueError, match=f"^run: .*{fault}"):
        numbered_files(folder_of(*names))


def test_a_file_of_another_shape_is_named():
    folder = folder_of("1.csv", "2.csv")
    np.savetxt(folder / "3.csv", np.ones((3, 2)))
    with pytest.raises(ValueError, match=r"3\.csv: it has shape \(3, 2\), but 1\.csv has \(2, 2\)"):
        read_series(numbered_files(folder), None)
