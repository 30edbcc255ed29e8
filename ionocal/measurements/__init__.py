"""From what a solver wrote to clean ΔTEC: phases, ties, dead stations, units, the survey."""
