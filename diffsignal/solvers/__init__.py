"""Everything that searches: from a problem to a solution, touching no file."""
