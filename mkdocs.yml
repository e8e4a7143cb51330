site_name: dqlm
site_description: Quantiles of a time series that move with trend, season and covariates
site_dir: build/site
use_directory_urls: false  # So the pages open from a folder, with no server.
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/hooks.py]
watch: [README.md, CHANGELOG.md, CONTRIBUTING.md, src]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # The default font comes from another host.
  palette:
    primary: blue grey
  features: [navigation.sections, navigation.tabs, navigation.footer, content.code.copy]
extra_css: [site.css]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: google
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
            docstring_section_style: list
            members: false  # Each page names the members that are public.
            group_by_category: false
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: README.md
  - Guide:
      - tutorial.md
      - Any series:
          - forecasting.md
          - backtests.md
          - models.md
          - regression.md
          - panels.md
          - how-to/combining.md
          - how-to/streams.md
          - plots.md
      - Health:
          - how-to/surveillance.md
          - how-to/nowcasts.md
          - how-to/targets.md
          - how-to/small-areas.md
      - Operations:
          - how-to/demand.md
          - how-to/load.md
          - how-to/service-metrics.md
      - Risk and climate:
          - how-to/value-at-risk.md
          - how-to/growth-at-risk.md
          - how-to/floods.md
          - how-to/trends.md
  - Reference:
      - commands.md
      - input.md
      - saved-files.md
      - adapters.md
      - Python:
          - reference/index.md
          - reference/models.md
          - reference/results.md
          - reference/workflows.md
          - reference/data.md
          - reference/scores.md
          - reference/distributions.md
  - Method:
      - method/index.md
      - method/engines.md
      - method/calibration.md
      - method/rates.md
      - method/forecaster.md
      - method/tails.md
      - method/combining.md
      - method/surveillance.md
      - method/paper.md
  - Benchmarks: benchmarks.md
  - Project:
      - CHANGELOG.md
      - architecture.md
      - CONTRIBUTING.md
