site_name: dtmgrid
site_description: Bare-earth terrain models from surface models and point clouds, with no tuning
theme:
  name: readthedocs
  highlightjs: false
exclude_docs: |
  *.py
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - Start here: index.md
  - tutorial.md
  - Tasks:
      - editing.md
      - evidence.md
      - recipes.md
      - choosing.md
      - studies.md
      - training.md
      - qgis.md
  - Reference:
      - cli.md
      - python.md
      - api.md
      - inputs.md
      - clouds.md
      - stereo.md
      - outputs.md
      - trust.md
      - large-data.md
      - storage.md
      - systems.md
      - benchmarks.md
  - How it works:
      - crf.md
      - mrf.md
      - architecture.md
