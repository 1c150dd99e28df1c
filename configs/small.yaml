# Gallo (2024), section 5.2: one OD pair, nine routes and four junctions.
network:
  path: small
routes:
  method: all
