site_name: conformal-ellipsoids
theme:
  name: readthedocs
  highlightjs: false
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            inherited_members: true
            merge_init_into_class: true
            members_order: source
            heading_level: 3
            filters: ["!^_", "!^get_params$"]
exclude_docs: refresh.py
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - choosing.md
  - guarantees.md
  - Recipes:
      - recipes/chronos.md
      - recipes/prophet.md
      - recipes/store-totals.md
      - recipes/breach.md
      - recipes/stock.md
      - recipes/monitoring.md
      - recipes/robust-plan.md
  - Guide:
      - forecasting.md
      - bands.md
      - own-quantiles.md
      - adapters.md
      - panels.md
      - totals.md
      - regression.md
      - regions.md
      - evaluating.md
      - command.md
      - saving.md
      - solvers.md
  - Background:
      - method.md
      - benchmarks.md
      - bibliography.md
      - reference.md
      - format.md
      - architecture.md
