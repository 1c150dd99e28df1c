# Gallo (2024), section 5.3: 56 OD pairs and 12 junctions.
# The paper lists its routes in advance; for that, set routes.method=efficient.
network:
  path: siouxfalls
routes:
  method: generated
