site_name: rlslab
site_description: A laboratory for recursive estimation
site_dir: build/site
use_directory_urls: false
exclude_docs: hooks/
watch: [README.md]

# A broken link or anchor, a page without a place below, or a bad equation fails the build.
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start:
      - Home: index.md
      - Concepts: concepts.md
      - Coming from other tools: migrating.md
  - Worked examples:
      - A new estimator to a paper's figure: paper.md
      - A log to firmware: walkthrough.md
      - A battery cell: cell.md
      - A panel: panel.md
      - An echo: echo.md
  - Guides:
      - Your data:
          - Files: files.md
          - Finding a model: identify.md
          - Using a model: models.md
          - Streams: streams.md
          - Firmware: firmware.md
          - Uncertainty: uncertainty.md
      - An estimator in Python:
          - Running an estimator: library.md
          - Bounds, derived quantities and time: knowledge.md
          - Adaptive filters: filters.md
          - Writing a plugin: plugins.md
      - Comparing:
          - Sweeps: sweeps.md
          - Reports: reports.md
          - Studies: studies.md
          - In Python: laboratory.md
          - Stored runs: storage.md
  - Reference:
      - Estimators: estimators.md
      - Simulated data and metrics: data.md
      - Signals: signals.md
      - Configuration: configuration.md
      - File formats: formats.md
      - Warnings and advice: warnings.md
      - Methods: methods.md
      - Performance: performance.md
      - Compatibility: compatibility.md
      - Development: development.md
  - Python reference:
      - All names: reference.md
      # hooks/reference.py adds the other pages.

theme:
  name: material
  font: false  # The site loads nothing from other hosts.
  icon:
    logo: material/chart-bell-curve-cumulative
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight, toc.follow]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default}
    - {media: "(prefers-color-scheme: dark)", scheme: slate}
extra_css: [site.css]

hooks:
  - docs/hooks/home.py
  - docs/hooks/equations.py
  - docs/hooks/reference.py

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # The anchors that a code host gives the plain Markdown.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search:
      separator: '[\s\-.,=()\[\]]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/hooks/reference.py]
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            members_order: source
            filters: ["!^_"]
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_labels: false
            show_attribute_values: false
            show_symbol_type_heading: true
