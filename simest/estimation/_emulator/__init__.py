"""The moments as a cheap function over the region that the data allow: the source of slopes and curvature."""
