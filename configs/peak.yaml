# A two-hour peak on Sioux Falls, in which queues build, spill back and clear.
network:
  path: siouxfalls
dynamics:
  profile: [0.8, 1.4, 2.2, 2.6, 2.2, 1.4, 0.8, 0.6]
