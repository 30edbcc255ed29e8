"""DDF.py, with the station names that release 1.0.0.0 forgets when it reads any h5parm.

It runs in DDFacet's environment, and takes the options of DDF.py.
"""

import sys

import pyrap.measures  # noqa: F401  (ClassJones needs it first)
from DDFacet.__main__ import ddf_main
from DDFacet.Data.ClassJones import ClassJones

read_h5parm = ClassJones.ReadH5


def with_station_names(self, path):
    channels, directions, solutions, gains = read_h5parm(self, path)
    return channels, directions, solutions | {"StationNames": self.MS.StationNames}, gains


if __name__ == "__main__":
    ClassJones.ReadH5 = with_station_names
    sys.exit(ddf_main())
