"""Files of every format, as people save them. `readers` chooses among the formats."""
