"""Tubes: enclosures of every trajectory under the backup, from a box of states until it is home."""
