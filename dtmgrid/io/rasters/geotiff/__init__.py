"""Writing GeoTIFFs."""
