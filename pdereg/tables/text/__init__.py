"""The steps from cells of text to typed columns."""
