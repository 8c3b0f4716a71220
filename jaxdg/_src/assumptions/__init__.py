"""What `leap` and the theory assume, and which of it can be shown. Start at `account`."""
