"""Field files, one format a module. Readers turn each to the convention that row 0 is the lowest y."""

from drkrnet_tf.formats.grids.crs import crs_name, parse_crs, same_crs
from drkrnet_tf.formats.grids.files import FORMATS, read_field, read_raster, write_fields
from drkrnet_tf.formats.grids.raster import Raster

__all__ = ["FORMATS", "Raster", "crs_name", "parse_crs", "read_field", "read_raster", "same_crs", "write_fields"]
