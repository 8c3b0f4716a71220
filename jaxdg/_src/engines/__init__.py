"""The step, batch and leap engines, behind `simulate`."""
