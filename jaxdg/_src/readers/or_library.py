"""OR-Library facility location files (Beasley, 1990), read without their capacities."""

import numpy as np

from jaxdg._src.functions.facility import FacilityLocation
from jaxdg._src.readers.edges import check_size
from jaxdg._src.readers.rows import Rows, read_numbers, skip_titles, whole
from jaxdg._src.readers.source import Source


def field_count(sites: int, customers: int) -> int:
    """Returns how many fields a whole file has."""
    return 2 + 2 * sites + customers * (1 + sites)


def read_or_library(source: Source, table: Rows) -> FacilityLocation:
    """Reads `sites customers`, each site's `capacity cost`, and each customer's demand and costs.

    A customer pays its cheapest open site, or its dearest site when none is open. The function is
    a constant less the total cost.
    """
    rows = skip_titles(source, table.rows)
    cells = [(number, field) for number, fields in rows for field in fields]
    sites, customers = (whole(field) or 0 for _, field in [*cells, (0, "")][:2])
    if not sites or not customers:
        raise source.error(rows[0].number, "expected a header of whole numbers: sites customers")
    check_size(source, rows[0].number, sites)
    if len(cells) != (expected := field_count(sites, customers)):
        fault = "is truncated: it has" if len(cells) < expected else "has"
        raise source.error(
            cells[min(expected, len(cells) - 1)][0],
            f"the file {fault} {len(cells):,} numbers, and {sites:,} sites with {customers:,} "
            f"customers need {expected:,}",
        )
    # The larger files have the word "capacity" in place of a number.
    cells = [(number, "0" if field.lower() == "capacity" else field) for number, field in cells]
    numbers = np.array(read_numbers(source, cells, "number", table.delimiter))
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
