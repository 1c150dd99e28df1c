# Gallo (2024), section 5.1: two routes and one junction, with two local optima.
network:
  path: toy
signals:
  cycle_s: 90
routes:
  method: all
