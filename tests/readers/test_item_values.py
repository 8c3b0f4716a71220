"""Files of the items' costs and groups."""

import pytest

from jaxdg._src.readers.item_values import read_costs, read_groups

LABELS = ("2", "0", "Zoë")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        "0 1.5\n2 3\nZoë 10\n",
        "\ufeff,0\r\n0.0,1.5\r\n2.0,3\r\nZoë,1e1,\r\n,\r\n",
        'Prices\n\n"node";"cost"\n"Zoë";10\n0;1,5\n# So far.\n2;3',
    ],
)
def test_costs_are_read_by_name_as_people_save_them(text, tmp_path):
    (path := tmp_path / "costs").write_bytes(text.encode())
    assert read_costs(path, LABELS) == [3, 1.5, 10]


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_costs, "0 1\n2 1\n", "no line for item 'Zoë'"),
        (read_costs, "0 1\n2 1\nZoë 1\n0 2\n", "line 4: item '0' is on line 1 too"),
        (read_costs, "0 1\n2 -1\nZoë 1\n", "line 2: the cost -1 is negative"),
        (read_costs, "0,1\n2,\nZoë,1\n", "line 2: expected an item's name and its cost"),
        (read_groups, "0,a\n2,NA\nZoë,a\n", "line 2: 'NA' may stand for no group"),
    ],
)
def test_a_fault_is_named_with_its_line(read, text, message, tmp_path):
    (path := tmp_path / "values").write_bytes(text.encode())
    with pytest.raises(ValueError, match=message):
        read(path, LABELS)


def test_other_names_and_groups_that_look_alike_get_warnings(tmp_path):
    (path := tmp_path / "groups").write_bytes("0,red\n2,Red\nZoë,1.0\nZoe,1\n".encode())
    with pytest.warns(match="line 4 names no item"), pytest.warns(match="look alike"):
        assert read_groups(path, LABELS) == ["Red", "red", "1"]
