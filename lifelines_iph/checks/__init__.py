"""Checks that only warn, or add a note to the summary. None of them changes a number."""
