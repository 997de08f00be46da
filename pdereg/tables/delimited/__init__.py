"""The steps from the bytes of a table to typed columns: decoding, layout, cells and values."""
