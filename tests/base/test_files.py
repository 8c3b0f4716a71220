import os

import pytest

from jaxdg._src.base import files


@pytest.mark.parametrize(
    ("number", "refusals", "is_written"),
    [(5, 3, True), (32, 1, True), (5, 99, False), (None, 1, False)],
)
def test_a_rename_outlasts_a_brief_refusal_by_windows(
    tmp_path, monkeypatch, number, refusals, is_written
):
    replace, left = os.replace, iter(range(refusals))

    def busy(source, target):
        if next(left, None) is not None:
            error = PermissionError(13, "Access is denied")
            error.winerror = number
            raise error
        replace(source, target)

    monkeypatch.setattr(os, "replace", busy)
    monkeypatch.setattr(files.time, "sleep", lambda seconds: None)
    if is_written:
        files.write_whole(tmp_path / "file", b"whole")
        assert (tmp_path / "file").read_bytes() == b"whole"
    else:
        with pytest.raises(PermissionError):
            files.write_whole(tmp_path / "file", b"whole")
