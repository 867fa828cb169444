"""Text, Parquet and Excel files, as people save them. `readers` chooses among them."""
