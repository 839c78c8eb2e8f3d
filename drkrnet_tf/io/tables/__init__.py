"""Tables as people save them: delimited text and workbooks in, CSV out."""

from drkrnet_tf.io.tables.reading import read_table
from drkrnet_tf.io.tables.table import Table
from drkrnet_tf.io.tables.writing import write_table

__all__ = ["Table", "read_table", "write_table"]
