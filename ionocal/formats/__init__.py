"""Bytes: h5parm, killMS, lists, regions, FITS and the model file."""
