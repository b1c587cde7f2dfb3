"""Point clouds: LAS, LAZ, COPC, PLY and text, in one file or many, read a batch at a time."""

from dtmgrid.io.clouds.cloud import Cloud, open_cloud
from dtmgrid.io.clouds.files import CloudSource, is_cloud, list_files
from dtmgrid.io.points.batch import Batch

__all__ = ["Batch", "Cloud", "CloudSource", "is_cloud", "list_files", "open_cloud"]
