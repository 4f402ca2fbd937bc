"""Floor 4: DataFrames in, reports out. The entry points are listed in `jaxwage` itself."""
