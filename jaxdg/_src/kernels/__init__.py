"""The paper's formulas: pure, with no I/O."""
