"""Checks that a user's code, or device, keeps the promises that results rely on."""
