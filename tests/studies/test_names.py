from pathlib import Path, PurePosixPath

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.studies.names import folder_names, safe_name, telling_names
from lddmm_torch.studies.pairs import read_pairs


@settings(derandomize=True, database=None, deadline=None)
@given(st.lists(st.text() | st.text("aA./\\-2 ", max_size=4)))
def test_any_names_become_distinct_children(names):
    folders = folder_names(names, ["a"])
    assert len({"a", *map(str.casefold, folders)}) == len(names) + 1
    for folder in folders:
        assert PurePosixPath(folder).parts == (folder,) and folder[0] not in ".-"
        assert not set(folder) & set('\\:*?"<>|\0') and len(folder.encode()) < 200


def test_ordinary_names_stay_and_clashes_are_numbered():
    names = ["sub 1", "sub_1", "A", "a", "a-2", "a", "Müller-患者.v2", "007"]
    assert folder_names(names) == ["sub_1-2", "sub_1", "A", "a-3", "a-2", "a-4", "Müller-患者.v2", "007"]
    assert safe_name("NUL.txt") == "_NUL.txt"


def test_files_are_told_apart_by_what_differs():
    assert telling_names([Path("/x/a.nii.gz"), Path("/y/b.1.png")]) == ["a", "b.1"]
    assert telling_names([Path(f"/data/{name}/anat/t1.nii") for name in ("s1", "s2")]) == ["s1", "s2"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_table_from_a_spreadsheet(tmp_path, encoding):
    text = "My study\r\nMoving;Age;Fixed;Moving Label\r\nb\\t1.nii;3;é.nii;NA\r\n;;;\r\n/c.nii;4;é.nii;l.nii\r\n"
    (tmp_path / "pairs.csv").write_bytes(text.encode(encoding))
    first, second = read_pairs(tmp_path / "pairs.csv")
    assert (first.name, first.files) == ("b_t1_to_é", {"moving": tmp_path / "b/t1.nii", "fixed": tmp_path / "é.nii"})
    assert (second.files["moving"], second.files["moving_labels"]) == (Path("/c.nii"), tmp_path / "l.nii")


def test_mistakes_in_the_header(tmp_path):
    table = tmp_path / "pairs.csv"
    table.write_text("fixed,moving,moving_lables\na,b,c\n")
    with pytest.warns(InputWarning, match="did you mean 'moving_labels'"):
        read_pairs(table)
    for text, cause in ("source,target\na,b\n", "columns fixed and moving"), ("fixed,moving\n", "no rows"):
        table.write_text(text)
        with pytest.raises(InputError, match=cause):
            read_pairs(table)
