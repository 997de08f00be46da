"""From files to tables: delimited text, Parquet, workbooks, GeoJSON and GIS files. Nothing here is collective."""
