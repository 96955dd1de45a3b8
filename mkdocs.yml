site_name: nds_jax
site_dir: build/docs
strict: true
use_directory_urls: false # so that the pages can be opened from disk
theme:
  name: readthedocs
  highlightjs: false # it would be fetched from the network
markdown_extensions:
  - tables
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            members_order: source
            docstring_section_style: list
nav:
  - index.md
  - install.md
  - tutorial.md
  - price-list.md
  - tax-study.md
  - commands.md
  - data.md
  - Recipes: records.md
  - core.md
  - Share functions: share-functions.md
  - Sweeps: sweeps.md
  - Studies: studies.md
  - methods.md
  - Habit: habit.md
  - pricing.md
  - surveys.md
  - classic-models.md
  - comparing.md
  - paper.md
  - dominicks.md
  - results.md
  - limits.md
  - saved-fits.md
  - adding-a-model.md
  - reference.md
