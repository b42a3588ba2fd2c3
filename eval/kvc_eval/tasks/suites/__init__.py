"""InfiniteBench, and SCBench, which grew out of it and shares its scorers and the form of its templates."""
