"""Where files are: on disk, in archives, at URLs or in object stores. Also the scratch folder."""
