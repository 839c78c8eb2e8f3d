"""The numbers that programs write where they have none: in grids, in tables of readings and in predictions."""

MARKS = (-999.0, -999.9, -999.99, -9999.0, -99999.0, -9966699.0)  # the last is that of SGeMS
HUGE = 1e20  # GSLIB's 1e21, MODFLOW's 1e30, netCDF's 1e37 and the largest float32 all mean no data
