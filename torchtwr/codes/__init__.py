"""Channel codes, their constructions and their files."""
