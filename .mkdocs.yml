# Build with: mkdocs build --strict -f .mkdocs.yml
site_name: mcdsl
site_description: Monte Carlo estimation with variance-reduction techniques that stack
site_dir: .site
use_directory_urls: false

theme:
  name: material
  font: false
  icon:
    logo: material/dice-multiple
  features:
    - content.code.copy
    - navigation.footer
    - navigation.indexes
    - navigation.sections
  palette:
    primary: blue grey

nav:
  - Home: index.md
  - Start:
      - Tutorial: tutorial.md
      - Choosing a technique: choosing.md
      - Recipes and the command line: recipes.md
      - REPL, notebooks and plots: notebooks.md
      - Gallery:
          - gallery/index.md
  - Reference:
      - Your functions: functions.md
      - Simulators: simulators.md
      - Quantiles, shortfall and spread: distributions.md
      - Sensitivity: sensitivity.md
      - Techniques: techniques.md
      - Stacking: stacking.md
      - Auto: auto.md
      - Importance sampling: importance.md
      - Laws: laws.md
      - Dependent inputs: dependence.md
      - Exact means: exact-means.md
      - Paths: paths.md
      - Costly models: models.md
      - Long runs: long-runs.md
      - The native back end: native.md
      - Warnings and errors: warnings.md
      - API: api.md
      - Performance: performance.md
  - Develop:
      - Your own stage or law: extending.md
      - Architecture: architecture.md
      - Contributing: contributing.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks:
  - docs/.theme/hooks.py

extra_css:
  - manual.css

markdown_extensions:
  - admonition
  - tables
  - toc:
      permalink: true
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            # attrs writes the constructors, so their signatures exist only at run time.
            force_inspection: true
            extensions: [docs/.theme/hooks.py]
            members: false
            show_signature_annotations: false
            line_length: 90
            heading_level: 3
            docstring_options: {warnings: false}
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
