"""The peer: losoto's Karhunen-Loève screen. Runs in an environment with losoto 2.5.0.

Usage: losoto_screen.py SOLUTIONS.h5 TARGETS.csv. It writes its tables into SOLUTIONS.h5.
"""

import csv
import math
import sys

from losoto.h5parm import h5parm
from losoto.operations import screenvalues, stationscreen

if __name__ == "__main__":
    with open(sys.argv[2]) as lines:
        targets = {
            row["name"]: [math.radians(float(row["ra"])), math.radians(float(row["dec"]))]
            for row in csv.DictReader(lines)
        }
    file = h5parm(sys.argv[1], readonly=False)
    solset = file.getSolset("sol000")
    failed = stationscreen.run(solset.getSoltab("tec000"), "screen000", order=20, refAnt=0)
    failed = failed or screenvalues.run(solset.getSoltab("screen000"), targets, "values000")
    file.close()
    sys.exit(failed)
