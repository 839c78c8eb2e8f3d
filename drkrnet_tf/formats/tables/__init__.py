"""Tables as people save them: delimited text and workbooks in, CSV out."""

from drkrnet_tf.formats.tables.reading import read_table
from drkrnet_tf.formats.tables.table import Table, write_table

__all__ = ["Table", "read_table", "write_table"]
