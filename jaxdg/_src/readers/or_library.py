"""OR-Library facility location files (Beasley, 1990), read without their capacities."""

import itertools

import numpy as np

from jaxdg._src.functions.facility import FacilityLocation
from jaxdg._src.readers.dialect import Rows
from jaxdg._src.readers.edges import check_size
from jaxdg._src.readers.numbers import read_numbers, whole


def read_or_library(rows: Rows) -> FacilityLocation:
    """Reads `sites customers`, each site's `capacity cost`, and each customer's demand and costs.

    A customer pays its cheapest open site, or its dearest site when none is open. The function is
    a constant less the total cost.
    """
    source, top = rows.source, rows.first_of_numbers() or 0
    rows.note_titles(top)
    below = itertools.islice(rows, top, None)
    cells = [(number, field) for number, fields in below for field in fields[rows.skipped :]]
    sites, customers = (whole(field) or 0 for _, field in [*cells, (0, "")][:2])
    if not sites or not customers:
        raise source.expected(rows.head[top].number, "a header of whole numbers, 'sites customers'")
    check_size(source, rows.head[top].number, sites)
    if len(cells) != (expected := 2 + 2 * sites + customers * (1 + sites)):
        fault = "is truncated: it has" if len(cells) < expected else "has"
        raise source.error(
            cells[min(expected, len(cells) - 1)][0],
            f"the file {fault} {len(cells):,} numbers, and {sites:,} sites with {customers:,} "
            f"customers need {expected:,}",
        )
    # The larger files have the word "capacity" in place of a number.
    fields = ("0" if field.lower() == "capacity" else field for _, field in cells)
    numbers = read_numbers(source, fields, lambda k: cells[k][0], "field", rows.delimiter)
    if (numbers < 0).any():
        line, field = cells[np.argmax(numbers < 0)]
        raise source.error(line, f"the number {field} is negative")
    fixed = numbers[3 : 2 + 2 * sites : 2]
    service = numbers[2 + 2 * sites :].reshape(customers, 1 + sites)[:, 1:]
    dearest = service.max(axis=1, keepdims=True)
    source.cost_offset = float(dearest.sum() + fixed.sum())
    source.facts = {"sites": sites, "customers": customers}
    source.notes += ["capacities and demands ignored", f"f = {source.cost_offset:.12g} - cost"]
    return FacilityLocation(dearest - service, fixed)
